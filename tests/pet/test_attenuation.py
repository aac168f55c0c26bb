import numpy as np
import pytest
from support import discs

from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.model.attenuation import attenuation_factors, warn_if_misplaced

WATER = 0.0096
GRID = SinogramGrid(24, 50, 100.0)
BODY = (15.0, -10.0, 50.0, WATER)


def sampled(inside, shape, steps):
    """Water wherever `inside(x, y, z)`, on voxels with the given steps around the origin."""
    affine = np.eye(4)
    affine[:3, :3] = steps
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    points = np.tensordot(affine[:3, :3], np.indices(shape), 1) + affine[:3, 3, None, None, None]
    return Volume(WATER * inside(*points), affine)


def cylinder(x, y, z):
    return np.hypot(x - 15, y + 10) < 50


def factors(mu_map, grid=GRID, monitor=None):
    return attenuation_factors(Backend("cpu", 2), mu_map, grid, monitor or Monitor())


@pytest.mark.parametrize(
    ("shape", "steps"),
    [
        ((151, 151, 1), np.diag([-1.0, 1, 1])),
        ((1, 140, 100), [[0, 0, 1.5], [0, -1, 0], [3, 0, 0]]),
        ((150, 150, 1), [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 2]]),
    ],
)
def test_a_cylinder_is_placed_by_its_affine(shape, steps):
    expected = np.exp(-discs.chords(GRID, [BODY]))
    np.testing.assert_allclose(factors(sampled(cylinder, shape, steps)), expected, atol=0.02)


def test_matter_outside_the_field_of_view_counts():
    narrow = SinogramGrid(12, 20, 20.0)
    ours = factors(sampled(cylinder, (151, 151, 1), np.eye(3)), narrow)
    np.testing.assert_allclose(ours, np.exp(-discs.chords(narrow, [BODY])), rtol=0.015)


def test_each_slice_sees_its_own_planes():
    cone = sampled(lambda x, y, z: np.hypot(x - 15, y) < 40 + z, (140, 140, 40), np.diag([1.0, 1, -1]))
    grid = SinogramGrid(8, 30, 100.0, 6, (-12.0, 12.0))
    expected = [np.exp(-discs.chords(grid, [(15, 0, 40 + z, WATER)])) for z in grid.z]
    assert np.abs(factors(cone, grid) - expected).mean() < 0.002


def test_one_plane_applies_to_every_slice():
    ours = factors(sampled(cylinder, (151, 151, 1), np.eye(3)), SinogramGrid(24, 50, 100.0, 3, (50.0, 80.0)))
    np.testing.assert_allclose(ours, [np.exp(-discs.chords(GRID, [BODY]))] * 3, atol=0.02)


def test_one_slice_ignores_planes_of_air_and_warns():
    short = sampled(lambda x, y, z: cylinder(x, y, z) & (abs(z) < 10), (151, 151, 12), np.diag([1.0, 1, 5]))
    monitor = Monitor()
    ours = factors(short, SinogramGrid(24, 50, 100.0, 1, (-30.0, 30.0)), monitor)
    np.testing.assert_allclose(ours, np.exp(-discs.chords(GRID, [BODY])), atol=0.02)
    assert "--slices" in monitor.warnings[0]


def test_a_map_beside_the_slices_is_refused():
    with pytest.raises(InputError, match="nothing inside the field of view"):
        factors(sampled(cylinder, (40, 40, 4), 4 * np.eye(3)), SinogramGrid(8, 30, 100.0, 2, (50.0, 80.0)))


def test_an_empty_map_is_refused():
    with pytest.raises(InputError, match="zero everywhere"):
        factors(Volume(np.zeros((4, 4, 1)), np.eye(4)))


@pytest.mark.parametrize(("centre", "warned"), [((15, -10), False), ((-25, 20), True)])
def test_a_map_that_misses_the_activity_is_reported(centre, warned):
    monitor, chance = Monitor(), np.exp(-discs.chords(GRID, [BODY]))
    warn_if_misplaced(chance, chance * discs.chords(GRID, [(*centre, 50, 1)]), monitor)
    assert bool(monitor.warnings) == warned
