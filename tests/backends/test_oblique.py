import numpy as np
import pytest
from support.backends import running

from rdsrebin._backends.array.oblique import Slabs
from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.array.variation import Likelihood, ascend
from rdsrebin._backends.backend import Backend

ARRAY = Backend("array")
GEOMETRIES = pytest.mark.parametrize(
    ("theta", "bins", "size", "slabs", "slices"),
    [
        (np.arange(8) * np.pi / 8, 12, 12, 4, 3),
        (np.random.default_rng(0).uniform(0, np.pi, 5), 9, 15, 7, 10),  # an image wider than the views
        (np.array([0.0, 2.0]), 14, 8, 1, 1),
    ],
)
KERNELS = {"array": (), "cpu": ("oblique.forward", "oblique.adjoint"), "cuda": ("slabs_forward", "slabs_back")}


def noise(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape).astype(np.float32)


@GEOMETRIES
def test_every_back_end_has_the_reference_and_its_adjoint(backend, theta, bins, size, slabs, slices):
    image, values = noise(slices, size, size), noise(len(theta), slabs, slices, bins)
    own, reference = (kind.tuned(Slabs)(kind, theta, bins, size, slabs) for kind in (backend, ARRAY))
    with running(*KERNELS[backend.kind]):
        forward = backend.to_host(own.forward(backend.to_device(image)))
        adjoint = backend.to_host(own.adjoint(backend.to_device(values)))
    np.testing.assert_allclose(forward, reference.forward(image), atol=2e-5)
    assert np.vdot(forward, values) == pytest.approx(np.vdot(image, adjoint), abs=1e-4 * float(np.linalg.norm(forward)))


@GEOMETRIES
def test_the_slabs_add_up_to_the_direct_projection(theta, bins, size, slabs, slices):
    image = noise(slices, size, size)
    summed = Slabs(ARRAY, theta, bins, size, slabs).forward(image).sum(axis=1).swapaxes(0, 1)
    np.testing.assert_allclose(summed, Projector(ARRAY, theta, bins, size, 1.0).forward(image), atol=1e-4)


def test_one_voxel_by_hand():
    image = np.zeros((2, 6, 6), np.float32)
    image[1, 4, 1] = 1  # x = 1.5, y = −1.5
    found = Slabs(ARRAY, np.array([0, np.pi / 2]), 6, 6, 3).forward(image)
    assert np.argwhere(found > 0.999).tolist() == [[0, 0, 1, 4], [1, 0, 1, 1]]  # l = y, s = x; then l = −x, s = y


@pytest.mark.parametrize("has_background", [False, True])
def test_the_dual_step_is_the_proximal_map_of_the_likelihood(backend, has_background):
    """By Moreau's identity, p = projection − change / step minimises the likelihood plus a parabola."""
    rng = np.random.default_rng(3)
    projection, dual, step, sensitivity, background = rng.uniform(0.2, 1, (5, 40)).astype(np.float32)
    counts, background = rng.poisson(1, 40).astype(np.float32), background * has_background
    data = [backend.to_device(field) for field in (counts, sensitivity, background)]
    change, new = backend.to_device(projection.copy()), backend.to_device(dual.copy())
    with running(*{"array": (), "cpu": ("variation.poisson",), "cuda": ("poisson_dual",)}[backend.kind]):
        likelihood = Likelihood(*data[:2], data[2] if has_background else None, 0.01)
        backend.tuned(ascend)(backend, change, new, backend.to_device(step), likelihood)

    step = step * sensitivity
    means = np.linspace(1e-6, 12, 60_001)[:, None]
    trials = (means - background) / sensitivity - 0.01
    cost = means - counts * np.log(means) + step / 2 * (trials - projection - dual / step) ** 2
    best = trials[cost.argmin(axis=0), np.arange(40)]
    np.testing.assert_allclose(projection - backend.to_host(change) / step, best, atol=2e-3)
    np.testing.assert_allclose(backend.to_host(new) - dual, backend.to_host(change), atol=1e-6)
