"""Phantoms, detectors and acquisitions agree with each other and with closed forms."""

import numpy as np
import pytest
from skimage.data import shepp_logan_phantom
from support.scanner_files import CONFIGS

from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.lattice import line_through
from rdsrebin._pet.simulation.detectors import DETECTORS, CrystalDetector, FourBlocks
from rdsrebin._pet.simulation.phantoms import PHANTOMS, Pixels, gaussians, shepp_logan
from rdsrebin._pet.simulation.scans import acquire, acquire_whole, bin_means, true_image

EVERY = {name: build(50) for name, build in PHANTOMS.items()}
EVERY["pixels"] = Pixels.filling(np.random.default_rng(0).random((7, 5)) ** 4, 45)


def misfit(counts, expected):
    """Chi-squared for each well-filled bin: about 1 where `counts` are drawn from the shape of `expected`."""
    expected = expected * counts.sum() / expected.sum()
    return np.mean((counts - expected)[expected > 20] ** 2 / expected[expected > 20])


@pytest.mark.parametrize("name", EVERY)
def test_projections_are_line_integrals_of_the_activity(name):
    theta, s = np.array([0, 0.4, np.pi / 2, 2.5])[:, None], np.linspace(-41, 40, 12)
    t = np.linspace(-50, 50, 5001)[:, None, None]
    summed = EVERY[name].activity(s * np.cos(theta) - t * np.sin(theta), s * np.sin(theta) + t * np.cos(theta)).sum(0)
    np.testing.assert_allclose(EVERY[name].project(theta, s), summed * 0.02, atol=0.01 * summed.max() * 0.02)


@pytest.mark.parametrize("name", EVERY)
def test_emissions_follow_the_true_image(name):
    counts = np.histogram2d(*EVERY[name].emit(50_000, np.random.default_rng(1)), 24, [[-50, 50]] * 2)[0]
    image = true_image(EVERY[name], SinogramGrid(1, 24, 50), 7.0)
    assert counts.sum() > 49_990
    assert misfit(counts, image.values[..., 0]) < 1.4
    assert image.values.sum() * image.affine[0, 0] ** 2 == pytest.approx(7)


def test_shepp_logan_is_the_usual_one():
    axis = np.linspace(-1, 1, 400)
    assert np.mean(np.abs(shepp_logan(1).activity(axis, axis[::-1, None]) - shepp_logan_phantom()) > 0.02) < 0.01


@pytest.mark.parametrize("name", DETECTORS)
def test_events_follow_projection_times_sensitivity(name):
    detector = DETECTORS[name]
    grid = SinogramGrid(24, 20, detector.fov_radius_mm)
    phantom = gaussians(grid.radius_mm)
    events = acquire_whole(phantom, detector, 60_000, np.random.default_rng(2))
    theta, s = line_through(*(events[name].astype(float) for name in ("x1", "y1", "x2", "y2")))
    row = np.rint(theta / np.pi * 24)
    limits = [[0, 24], [-grid.radius_mm, grid.radius_mm]]
    counts = np.histogram2d(row % 24, np.where(row == 24, -s, s), grid.shape, limits)[0]
    assert misfit(counts, bin_means(lambda t, s: phantom.project(t, s) * detector.chance(t, s), grid)) < 1.3


def test_events_hardly_ever_meet_a_zero_of_the_map():
    ring = DETECTORS["ring"]
    events = acquire_whole(PHANTOMS["cylinder"](100), ring, 50_000, np.random.default_rng(6))
    theta, s = line_through(*(events[name].astype(float) for name in ("x1", "y1", "x2", "y2")))
    values, row = ring.map(ring.default_grid()).values, np.rint(theta / np.pi * 256).astype(int)
    assert (values == 0).mean() > 0.05
    assert (values[row % 256, ((np.where(row == 256, -s, s) + 100) * 1.28).astype(int)] == 0).sum() < 5


def test_four_blocks_by_hand():
    scanner = FourBlocks()
    assert scanner.chance(np.zeros(1), np.zeros(1)) == pytest.approx((1 - np.exp(-0.01011 * 35.7)) ** 2)
    values = scanner.map(scanner.default_grid()).values
    assert 5 < values.max() / values.min() < 30
    events = acquire_whole(gaussians(17), scanner, 2000, np.random.default_rng(3))
    turns = (events["x2"] + 1j * events["y2"]) * 1j ** np.arange(4)[:, None]
    in_top = (np.abs(turns.real + 7.65) < 25.151) & (np.abs(turns.imag - 35.35) < 17.851)
    assert in_top.any(axis=0).all()


@pytest.mark.parametrize("name", ["block_ring", "flat_panels"])
def test_traced_photons_follow_the_lattice(name):
    scanner = load_scanner(CONFIGS / f"{name}.yaml", Monitor())
    phantom, lattice = PHANTOMS["cylinder"](scanner.radius_mm), scanner.lattice()
    events = acquire_whole(phantom, CrystalDetector(scanner), 60_000, np.random.default_rng(4))
    expected = lattice.mass * phantom.project(lattice.theta, lattice.s)
    planes = np.abs((events["z1"] + events["z2"])[:, None] / 2 - lattice.z).argmin(axis=1)
    assert misfit(np.bincount(planes), expected.sum(axis=1)) < 2
    theta, views = (
        line_through(*(events[name].astype(float) for name in ("x1", "y1", "x2", "y2")))[0],
        np.arange(0.01, 3.1, 0.05),
    )
    assert (
        misfit(np.histogram(theta, views)[0], np.histogram(lattice.theta, views, weights=expected.sum(axis=0))[0]) < 2
    )


def test_times_ascend_over_the_duration_and_seeds_repeat():
    runs = [list(acquire(gaussians(100), DETECTORS["ring"], 90_000, np.random.default_rng(5), 60)) for _ in range(2)]
    time = np.concatenate([chunk["time"] for chunk in runs[0]])
    assert len(time) == 90_000 and len(runs[0]) > 1
    assert (np.diff(time) >= 0).all()
    np.testing.assert_allclose(time[[0, 45_000, -1]], [0, 30, 60], atol=0.5)
    assert (runs[0][-1]["x1"] == runs[1][-1]["x1"]).all()
