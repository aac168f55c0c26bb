import numpy as np
import pytest
from skimage.transform import iradon
from support import discs

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._recon.fbp import WINDOWS, filtered_back_projection


def reconstruct(grid, size, *options, kind="cpu", sinogram=None):
    """In events per mm²."""
    sinogram = discs.sinogram(grid) if sinogram is None else sinogram
    events = filtered_back_projection(Backend(kind, 2), sinogram[None], grid.theta, size, *options)[0]
    return events / (2 * grid.radius_mm / size) ** 2


@pytest.mark.parametrize(
    ("angles", "bins", "size"), [(128, 128, 128), (135, 161, 161), (90, 128, 51), (96, 75, 200), (200, 97, 128)]
)
def test_discs_have_their_place_and_level_on_any_grid(angles, bins, size):
    image = reconstruct(SinogramGrid(angles, bins, discs.RADIUS), size)
    u, v = discs.centres(size)
    for x, y, radius, value in discs.DISCS:
        distance = np.hypot(u - x, v - y)
        near = image * (distance < radius + 7)
        assert image[distance < radius - 5].mean() == pytest.approx(value, rel=0.01)
        assert np.hypot((near * u).sum() / near.sum() - x, (near * v).sum() / near.sum() - y) < 0.1
    assert abs(image[np.hypot(u - 45, v + 55) < 15].mean()) < 0.005


@pytest.mark.parametrize("window", WINDOWS)
def test_filters_agree_with_scikit_image(window):
    grid = SinogramGrid(120, 101, discs.RADIUS)  # odd, so that both put s = 0 at the same bin
    theirs = iradon(discs.chords(grid).T, np.degrees(grid.theta), filter_name=window)[::-1].T / grid.bin_width_mm
    inner = np.hypot(*discs.centres(101)) < 95
    assert discs.relative_error(reconstruct(grid, 101, window)[inner], theirs[inner]) < 0.015


@pytest.mark.parametrize(("cutoff", "kept"), [(1.0, 1.0), (0.3, 1.0), (0.15, 0.0)])
def test_the_cutoff_is_a_share_of_nyquist(cutoff, kept):
    grid = SinogramGrid(64, 129, discs.RADIUS)
    wave = np.cos(0.22 * np.pi * grid.s / grid.bin_width_mm) * np.exp(-((grid.s / 35) ** 2))
    sinogram = np.tile(wave, (64, 1))
    ratio = (
        reconstruct(grid, 129, "ramp", cutoff, sinogram=sinogram) / reconstruct(grid, 129, sinogram=sinogram)[64, 64]
    )
    assert ratio[64, 64] == pytest.approx(kept, abs=0.01)


def test_back_ends_agree():
    grid = SinogramGrid(30, 41, discs.RADIUS)
    assert discs.relative_error(reconstruct(grid, 50), reconstruct(grid, 50, kind="array")) < 1e-5
