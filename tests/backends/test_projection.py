import numpy as np
import pytest
from support import discs
from support.backends import running

from rdsrebin._backends.array.projection import Projector, inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid

KINDS = pytest.mark.parametrize("kind", ["array", "cpu"])
GEOMETRIES = pytest.mark.parametrize(
    ("theta", "bins", "size", "pixel"),
    [
        (np.arange(12) * np.pi / 12, 16, 16, 1.0),
        (np.arange(7) * np.pi / 7, 13, 9, 1.7),
        (np.arange(10) * np.pi / 10, 12, 37, 0.3),
        (np.random.default_rng(0).uniform(-7, 7, 9), 11, 24, 0.8),  # any angles, and an image wider than the views
        (np.array([0.3, 0.3, 0.3 + np.pi]), 8, 8, 1.0),
        (np.zeros(1), 1, 1, 1.0),
        (np.arange(48) * np.pi / 48, 150, 140, 1.0),  # several blocks, and work for two threads
    ],
)


def projector(kind, *geometry, threads=2):
    backend = Backend(kind, threads)
    return backend.tuned(Projector)(backend, *geometry)


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


@KINDS
@GEOMETRIES
def test_the_adjoint_is_exact_on_zero_mean_noise(kind, theta, bins, size, pixel):
    operator = projector(kind, theta, bins, size, pixel)
    image, views = noise(1, size, size), noise(2, len(theta), bins)[1:]
    forward = operator.forward(image)
    gap = np.vdot(forward.astype(float), views) - np.vdot(image.astype(float), operator.adjoint(views))
    assert abs(gap) < 1e-4 * np.linalg.norm(forward)


@GEOMETRIES
@pytest.mark.parametrize("slices", [1, 3])
def test_fused_equals_array(theta, bins, size, pixel, slices):
    array, fused = (projector(kind, theta, bins, size, pixel) for kind in ("array", "cpu"))
    images, views = noise(slices, size, size), noise(slices, len(theta), bins)
    with running("projection.sum_rows", "projection.sweep"):
        assert discs.relative_error(fused.forward(images), array.forward(images)) < 5e-5
    with running("projection.sum_views", "projection.sweep"):
        assert discs.relative_error(fused.adjoint(views), array.adjoint(views)) < 5e-5


@KINDS
def test_one_pixel_by_hand(kind):
    image = np.zeros((1, 5, 5), np.float32)
    image[0, 3, 2] = 1  # x = 1, y = 0
    views = projector(kind, np.array([0, np.pi / 2, np.pi / 4]), 5, 5, 1.0).forward(image)[0]
    below = (0.5 - 0.5**1.5) / 0.5**0.5  # at 45° it is a box of width 1/√2 around s = 1/√2
    np.testing.assert_allclose(views, [[0, 0, 0, 1, 0], [0, 0, 1, 0, 0], [0, 0, below, 1 - below, 0]], atol=1e-6)


@KINDS
@pytest.mark.parametrize(("angles", "bins", "size"), [(16, 64, 128), (15, 61, 101)])
def test_discs_project_to_their_chords(kind, angles, bins, size):
    grid = SinogramGrid(angles, bins, discs.RADIUS)
    image = discs.image(size)[None].astype(np.float32) * (2 * discs.RADIUS / size) ** 2
    views = projector(kind, grid.theta, bins, size, bins / size).forward(image)[0]
    assert discs.relative_error(views / angles, discs.sinogram(grid)) < 0.01
    np.testing.assert_allclose(views.sum(axis=1), image.sum(), rtol=1e-5)


@KINDS
def test_only_the_inscribed_disc_is_seen(kind):
    operator, outside = projector(kind, np.arange(4) * np.pi / 4, 20, 12, 1.0), ~inscribed_disc(12)
    assert not operator.forward(outside[None].astype(np.float32)).any()
    assert not operator.adjoint(noise(1, 4, 20))[0][outside].any()


def test_threads_do_not_change_the_result():
    geometry, image = (np.arange(96) * np.pi / 96, 160, 160, 1.0), noise(1, 160, 160)
    one, three = (projector("cpu", *geometry, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.forward(image), three.forward(image))
    np.testing.assert_array_equal(one.adjoint(image[:, :96]), three.adjoint(image[:, :96]))
