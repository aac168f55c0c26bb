"""The oblique projector and the bore, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.events.source import Bed
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.bore import Bore
from rdsrebin._pet.model.flat_ends import grazing_rows
from rdsrebin._pet.model.lors import Lors, ObliqueProjector, TofBins
from rdsrebin._pet.simulation.detectors import ring_scanner

CPU = Backend("cpu", 2)
TUBE = Bore(np.zeros(1), np.array([100.0]), np.zeros(1), np.ones(1), 120.0, 120.0)
GRID = ImageGrid(40, 2.0, 60, (-60.0, 60.0))
LORS = [Lors(GRID, 7, TUBE, 5, 0.2), Lors(GRID, 7, TUBE, 5, 0.2, TofBins(13, 8.0, 9.0, 0.8))]


@pytest.mark.parametrize("lors", LORS, ids=["without TOF", "with TOF"])
def test_a_gaussian_projects_to_its_closed_form(lors):
    centre, sigma = np.array([12.0, -9.0, 7.0]), 7.0
    z, x, y = np.ix_(lors.planes.z, lors.planes.s, lors.planes.s)
    image = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / (2 * sigma**2))
    found = ObliqueProjector(CPU, lors, np.arange(7)).forward(image.astype(np.float32))

    slope, stretch, plane = (index[:, None] for index in lors.rows)
    theta, t = lors.planes.theta[:, None, None], lors.slopes[slope]
    across, along = (centre[:2] @ np.array(pair).reshape(2, -1) for pair in (
        (np.cos(theta), np.sin(theta)), (-np.sin(theta), np.cos(theta))
    ))  # fmt: skip
    across, along = across.reshape(theta.shape), along.reshape(theta.shape)
    above, width = lors.planes.z[plane] + t * along - centre[2], sigma / np.sqrt(1 + t**2)
    distance = (lors.planes.s - across) ** 2 + above**2 / (1 + t**2)
    right = np.exp(-distance / (2 * sigma**2)) * math.sqrt(2 * np.pi) * width / GRID.pixel_mm
    if lors.tof:
        nearest, spread = along - t * above / (1 + t**2), np.sqrt(2 * (width**2 + 9.0**2 / (1 + t**2)))
        low, high = (np.vectorize(math.erf)((lors.along[stretch] + side - nearest) / spread) for side in (-4, 4))
        right = right * (high - low) / 2
    assert np.linalg.norm(found - right) < 0.04 * np.linalg.norm(right)


@pytest.mark.parametrize("lors", LORS, ids=["without TOF", "with TOF"])
def test_the_adjoint_is_exact_on_zero_mean_noise(backend, lors):
    lors, rng = replace(lors, image=ImageGrid(10, 8.0, 9, (-60.0, 60.0)), blur=(0.3, 0.6)), np.random.default_rng(0)
    projector = ObliqueProjector(backend, lors, np.array([1, 4]))
    image, values = (rng.normal(size=shape).astype(np.float32) for shape in (lors.image.shape, (2, *lors.shape[1:])))
    forward = backend.to_host(projector.forward(backend.to_device(image)))
    adjoint = backend.to_host(projector.adjoint(backend.to_device(values)))
    assert np.vdot(forward, values) == pytest.approx(np.vdot(image, adjoint), abs=1e-4 * float(np.linalg.norm(forward)))


def test_a_tube_accepts_the_solid_angle_of_its_wall():
    """A mid-point h from the nearer end sees the wall within sin φ = h / √(h² + R²), up and down."""
    edges = np.linspace(-60, 60, 241)
    h = 60 - abs(edges[1:] + edges[:-1]) / 2
    found = TUBE.ssrb_acceptance(TUBE.chords(np.zeros(1), np.zeros(1))[0], edges)[:, 0]
    np.testing.assert_allclose(found, 2 * h / np.hypot(h, 100), atol=0.008)


def test_beds_add_by_their_exposure():
    ends, edges = np.array([[-100.0], [100.0]]), np.linspace(-100, 140, 25)
    both = replace(TUBE, beds=(Bed(0.0, 1.0), Bed(50.0, 0.5))).ssrb_acceptance(ends, edges)
    one = TUBE.ssrb_acceptance(ends, edges)
    np.testing.assert_allclose(both, one + 0.5 * np.roll(one, 5), atol=0.005)


def test_lors_end_on_the_walls_of_a_square():
    azimuth = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    square = replace(TUBE, azimuth=azimuth, radius_mm=80 / np.maximum(abs(np.cos(azimuth)), abs(np.sin(azimuth))))
    ends = square.ends(np.array([0, np.pi / 4]), np.array([30.0]))[..., 0]
    np.testing.assert_allclose(ends, np.outer((-1, 1), (80, 80 * 2**0.5 - 30)), atol=0.5)


@pytest.mark.parametrize(("limit", "longest"), [(11, 48), (5, 22)])
def test_endpoints_give_the_bore_of_their_scanner(limit, longest):
    scanner, rng = ring_scanner(70, 64, 12, 4.0), np.random.default_rng(0)
    start, end = scanner.centres[rng.integers(0, len(scanner.centres), (2, 4000))].transpose(0, 2, 1)
    kept = abs(start[2] - end[2]) < 4 * limit + 1
    for bore in (Bore.of_ends(start[:, kept], end[:, kept]), Bore.of_scanner(scanner, limit)):
        assert (bore.radius_mm.mean(), *bore.z_range_mm, bore.longest_mm) == pytest.approx((70, -24, 24, longest), 2e-3)


def _grazing(profile, lors):
    """The slopes and heights of the rows that graze a dense body with this profile along z."""
    matter = 0.05 * profile(lors.planes.z)[:, None, None] * np.ones(GRID.shape)
    slope, _, plane = (index[grazing_rows(lors, matter)] for index in lors.rows)
    return lors.slopes[slope], lors.planes.z[plane]


def test_only_gentle_lors_that_meet_a_flat_end_graze():
    lors = Lors(GRID, 7, TUBE, 21, 0.05)
    slopes, heights = _grazing(lambda z: z < 20, lors)
    assert abs(slopes).max() == pytest.approx(0.15)  # Rising 2 mm, one at 0.2 leaves only 10 mm of the body.
    assert heights[slopes == 0].tolist() == [19, 21] and abs(heights - 20).max() < 0.175 * 40 + 2
    assert not len(_grazing(lambda z: np.maximum(1 - (z / 40) ** 2, 0), lors)[0])


def test_lors_are_not_set_aside_where_the_detector_has_no_steeper_ones():
    assert not len(_grazing(lambda z: z < 58, Lors(GRID, 7, TUBE, 11, 0.1))[0])
