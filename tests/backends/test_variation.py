import numpy as np
import pytest
from support.backends import running

from rdsrebin._backends.array.variation import Variation, corner_gradient, descend
from rdsrebin._backends.backend import Backend


def state(slices, size, seed=0):
    rng = np.random.default_rng(seed)
    voxels, corners = (slices, size, size), (slices, size + 1, size + 1)

    def uniform(low, high, shape):
        return rng.uniform(low, high, shape).astype(np.float32)

    gaps = (slices - 1, size, size)
    penalty = Variation(
        uniform(0, 2, corners),
        uniform(-0.7, 0.7, (2, *corners)),
        uniform(-1, 1, (3, *corners)),
        uniform(0.1, 1, corners),
        uniform(0, 1, gaps),
        uniform(-1, 1, gaps),
    )
    return [uniform(0, 3, voxels), uniform(0, 0.3, voxels), uniform(-1, 1, voxels), uniform(-1, 1, voxels), 3, penalty]


@pytest.mark.parametrize(("slices", "size"), [(1, 2), (1, 37), (2, 8), (5, 41)])
def test_fused_equals_array(slices, size):
    results = []
    for backend, kernels in ((Backend("array"), ()), (Backend("cpu", 2), ("variation.axial", "variation.planar"))):
        image, _, gradient, _, _, penalty = arguments = state(slices, size)
        with running(*kernels):
            backend.tuned(descend)(backend, *arguments)
        results.append([image, gradient, penalty.dual, penalty.axial_dual])
    for array, fused in zip(*results, strict=True):
        np.testing.assert_allclose(fused, array, atol=2e-5)


def test_the_step_applies_the_adjoint_of_the_gradient():
    image, step, gradient, change, lead, penalty = state(1, 9)
    image += 100
    step[...], gradient[...], change[...] = 1, 0, 0
    penalty.normal[...], penalty.dual_step[...], penalty.bound[...] = 0, 0, 9
    before, probe = image.copy(), np.random.default_rng(1).normal(size=image.shape)
    descend(Backend("array"), image, step, gradient, change, lead, penalty)
    expected = np.vdot(corner_gradient(probe), penalty.dual[..., 1:-1, 1:-1])
    assert np.vdot(before - image, probe) == pytest.approx(expected, abs=1e-3)


def test_the_gradient_of_a_ramp():
    x, y = np.indices((4, 4))
    np.testing.assert_allclose(np.array(corner_gradient((2 * x - 3 * y)[None])).mean(axis=(1, 2, 3)), [2, -3, 0])
