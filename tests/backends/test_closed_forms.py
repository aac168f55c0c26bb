"""The small operations on every back end, against answers worked out by hand."""

import numpy as np
import pytest
from support.backends import running
from support.meshes import mesh

from rdsrebin._backends.array.gridding import deposit, new_sums
from rdsrebin._backends.array.spline_fit import distance, squared_error
from rdsrebin._backends.array.variation import Likelihood, ascend


def fused(backend, cpu, cuda):
    return running(*{"array": [], "cpu": [cpu], "cuda": [cuda]}[backend.kind])


def on(backend, *arrays):
    return [backend.to_device(values, np.float32) for values in arrays]


def test_the_squared_error(backend):
    spline, quadratic, linear = on(backend, np.log([1, 3]), [5, 1], [2, 0.5])
    with fused(backend, "spline_fit.squared_error", "squared_error"):
        error = backend.tuned(squared_error)(backend, spline, np.log(2).item(), quadratic, linear)
    assert error == pytest.approx((5 * 4 - 2 * 2 * 2) + (36 - 6), rel=1e-5)


def test_the_distance(backend):
    arguments = on(backend, np.log([3, 2, 9]), np.log([3, 1, 1]), [1, 2, 0])
    with fused(backend, "spline_fit.distance", "squared_change"):
        assert backend.tuned(distance)(backend, *arguments) == pytest.approx(2 / 5, rel=1e-5)


@pytest.mark.parametrize(("nearest", "expected"), [(False, [[3, 9], [1, 3]]), (True, [[0, 16], [0, 0]])])
def test_the_shares_of_one_point(backend, nearest, expected):
    sums, (position, weight) = new_sums(backend, mesh(flip=2, constant=2), 1), on(backend, [[1.25], [1.75]], [16])
    with fused(backend, "gridding.points", "deposit_points"):
        backend.tuned(deposit)(backend, sums, position, backend.to_device([0], np.int32), weight, nearest)
    assert backend.to_host(sums)[0].tolist() == np.pad(expected, 1).tolist()


@pytest.mark.parametrize("has_background", [False, True])
def test_the_likelihoods_dual_becomes_its_slope_at_the_proximal_point(backend, has_background):
    drawn = np.random.default_rng(0).uniform(0.5, 2, (6, 2, 3, 7)).astype(np.float32)
    line_sums, before, step, counts, sensitivity, background = drawn
    change, dual, *fields = on(backend, *drawn.copy())
    data = Likelihood(*fields[1:3], fields[3] if has_background else None, 0.25)
    with fused(backend, "variation.poisson", "poisson_dual"):
        backend.tuned(ascend)(backend, change, dual, fields[0], data)
    change, dual = backend.to_host(change), backend.to_host(dual)
    mean = sensitivity * (line_sums + 0.25) + background * has_background - change / step
    np.testing.assert_allclose(dual, sensitivity * (1 - counts / mean), atol=1e-4)
    np.testing.assert_allclose(change, dual - before, atol=1e-6)
