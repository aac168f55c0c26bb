"""A scanner's lattice and map, against closed forms and photons traced in three dimensions."""

from dataclasses import replace

import numpy as np
import pytest
from support.scanner_files import CONFIGS, SMALL, Cylinder

from rdsrebin import InputError
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners import mmr
from rdsrebin._pet.scanners.crystals import SeparableFactors
from rdsrebin._pet.scanners.lattice import line_through
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap
from rdsrebin._pet.simulation.phantoms import disc


def scanner_of(cylinder, **fields):
    return Scanner("cylinder", cylinder.centres.astype(np.float32), **fields)


def test_lines_follow_the_convention():
    theta, s = line_through(*np.array([[3, -1, 3, 5], [3, 5, 3, -1], [-4, 2, 9, 2], [-1, -1, 1, 1]], float).T)
    np.testing.assert_allclose(theta, [0, 0, np.pi / 2, 3 * np.pi / 4])
    np.testing.assert_allclose(s, [3, 3, 2, 0], atol=1e-12)


@pytest.mark.parametrize("shape", [(48, 31), (7, 8), (200, 150)])
def test_a_perfect_ring_reads_one(shape):
    values = scanner_of(replace(SMALL, rings=1)).map(SinogramGrid(*shape, 45)).values
    np.testing.assert_allclose(values, 1, atol=0.02)


@pytest.mark.parametrize("overlap", [0.02, 0.15, 0.3, 0.44])
def test_crystals_listed_twice_leave_a_ring_even(overlap):
    ring = replace(SMALL, rings=1)
    twins = (ring.centres[5:9, :2] @ (1, 1j)) * np.exp(2j * np.pi * overlap / ring.per_ring)
    centres = np.vstack([ring.centres, np.column_stack([twins.real, twins.imag, ring.centres[5:9, 2]])])
    values = Scanner("overlapping", centres.astype(np.float32)).map(SinogramGrid(16, 10, 45)).values
    np.testing.assert_allclose(values, 1, atol=0.01 + overlap / 4)


def test_a_row_of_finer_crystals_is_no_overlap():
    ring = replace(SMALL, rings=1)
    fine = (ring.centres[0, :2] @ (1, 1j)) * np.exp(2j * np.pi * np.arange(-2, 3) / 5 / ring.per_ring)
    centres = np.vstack([np.column_stack([fine.real, fine.imag, np.full(5, ring.centres[0, 2])]), ring.centres[1:]])
    layout = Scanner("with an insert", centres.astype(np.float32)).layout
    assert (layout.share == 1).all()
    np.testing.assert_allclose(np.hypot(*layout.face[layout.crystal[0] < 5].T), layout.pitch_mm / 5, rtol=0.01)


def test_a_perfect_cylinder_reads_its_share_of_the_accepted_directions():
    scanner = scanner_of(Cylinder(30, 96, 60.0, 4.0))
    grid = scanner.default_grid()
    on_axis = scanner.map(grid).values[:, :, grid.bins // 2].mean(axis=1)
    room = 60 - np.abs(grid.z)
    np.testing.assert_allclose(on_axis, room / np.hypot(room, 60) / np.sqrt(0.5), atol=0.006)


@pytest.mark.parametrize("limit", [None, 5, 0])
def test_a_uniform_cylinder_is_flat_along_z_and_s(limit):
    rng, cylinder, source = np.random.default_rng(0), Cylinder(12, 64, 40.0, 6.0), disc(24)
    ids = cylinder.detect(np.stack([*source.emit(500_000, rng), rng.uniform(-36, 36, 500_000)], axis=1), rng)
    ids = ids[:, np.abs(np.subtract(*ids // 64)) <= (99 if limit is None else limit)]
    (x1, y1, z1), (x2, y2, z2) = cylinder.centres[ids].transpose(0, 2, 1)
    lattice = scanner_of(cylinder).lattice(limit)
    expected = lattice.mass * source.project(lattice.theta, lattice.s)
    level = 500_000 / (np.pi * 24**2 * 72) * 36 / np.hypot(36, 40) / np.pi  # decays for each mm³, and sin φ / π
    expected *= level * lattice.plane_thickness_mm
    planes = np.bincount(np.abs((z1 + z2)[:, None] / 2 - lattice.z).argmin(axis=1))
    assert (np.abs(planes - expected.sum(axis=1)) < 0.03 * planes + 4 * np.sqrt(planes)).all()
    bands = [0, 8, 14, 20]
    counted = np.histogram(np.abs(line_through(x1, y1, x2, y2)[1]), bands)[0]
    np.testing.assert_allclose(counted, np.histogram(np.abs(lattice.s), bands, weights=expected.sum(axis=0))[0], 0.03)


def test_two_panels_see_exactly_the_lines_that_meet_both(tmp_path):
    (tmp_path / "two.yaml").write_text("angles: [0, 180]\ncrystals: [30, 1]\npitch: 2\ndistance: 40")
    grid = SinogramGrid(90, 41, 30)
    values = load_scanner(tmp_path / "two.yaml", Monitor()).map(grid).values
    margin = 30 * np.abs(np.sin(grid.theta))[:, None] - 40 * np.abs(np.cos(grid.theta))[:, None] - np.abs(grid.s)
    np.testing.assert_allclose(values[margin > 2], 1, atol=0.01)
    assert not values[margin < -2].any()


def test_a_dead_crystal_darkens_its_own_sinusoid():
    ring, grid = replace(SMALL, rings=1), SinogramGrid(96, 91, 45)
    values = scanner_of(ring, efficiency=np.arange(96) != 10).map(grid).values
    x, y, _ = ring.centres[10]
    apart = np.abs(grid.s - (x * np.cos(grid.theta) + y * np.sin(grid.theta))[:, None])
    assert values[apart < 0.3].max() < 0.2
    assert values[apart > 4].min() > 0.98


def test_layers_share_the_sensitivity():
    centres = np.vstack([Cylinder(1, 96, radius, 4.0).centres for radius in (60, 63)])
    values = Scanner("layers", centres, layers=2).map(SinogramGrid(24, 15, 40)).values
    np.testing.assert_allclose(values, 1, atol=0.03)


def test_the_mmr_has_the_published_lines():
    lattice = mmr.scanner().lattice(max_ring_difference=0)
    assert lattice.mass.shape == (64, 68_516)
    t = np.arcsin(lattice.s / 335) * 504 / np.pi
    np.testing.assert_allclose(t, np.rint(t), atol=1e-3)
    views = lattice.theta * 252 / np.pi + np.rint(t) % 2 / 2
    np.testing.assert_allclose(views, np.rint(views), atol=1e-3)


@pytest.mark.parametrize("measured", [False, True])
def test_the_fused_sum_over_ring_pairs_is_the_plain_one(measured, monkeypatch):
    rng, cylinder = np.random.default_rng(2), Cylinder(7, 40, 30.0, 5.0)
    in_plane, axial = rng.uniform(0.5, 1.5, (13, 40)).astype("f4"), rng.uniform(0.5, 1.5, (7, 7))

    def separable(first, second):
        return SeparableFactors(lambda ring_sum: in_plane[ring_sum, first[0]], axial, second[0] % 3 == 0)

    def mass(pair_efficiency):
        return (
            scanner_of(cylinder, efficiency=efficiency, pair_efficiency=pair_efficiency, measured=measured)
            .lattice(5)
            .mass
        )

    efficiency = rng.random(280) * (rng.random(280) > 0.2)
    plain = mass(lambda first, second: separable(first, second).__call__)
    monkeypatch.delattr(SeparableFactors, "__call__")  # which only the plain sum uses
    np.testing.assert_allclose(mass(separable), plain, rtol=1e-5)


def test_events_decide_between_lattice_and_map():
    scanner, rng = scanner_of(SMALL), np.random.default_rng(1)
    ends = scanner.centres[SMALL.detect(rng.normal(0, 8, (900, 3)), rng)]
    sample = {f"{axis}{end + 1}": ends[end, :, i] for end in (0, 1) for i, axis in enumerate("xy")}
    theta, s = line_through(*sample.values())
    moved = {name: values + rng.uniform(-1, 1, len(s)) for name, values in sample.items()}
    forms = [
        scanner.sensitivity(scanner.default_grid(), None, c) for c in (sample, {"theta": theta + np.pi, "s": -s}, moved)
    ]
    assert [type(form) for form in forms] == [LorSensitivity, LorSensitivity, SensitivityMap]


def test_default_slices_are_centred_on_the_planes():
    scanner = load_scanner(CONFIGS / "flat_panels.yaml", Monitor())
    for limit in (None, 0):
        np.testing.assert_allclose(scanner.default_grid(limit).z, scanner.lattice(limit).z, atol=1e-5)


def test_crystals_that_form_no_rings_are_refused():
    with pytest.raises(InputError, match="form no rings"):
        Scanner("helmet", np.random.default_rng(0).normal(0, 100, (500, 3))).default_grid()
