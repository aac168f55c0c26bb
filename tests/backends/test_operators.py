"""The linear maps of a fit: hand-computed cases, adjoints, and the linear step against a dense solve."""

import numpy as np
import pytest
from support.backends import kernels_run
from support.meshes import MESHES, random_problem

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.linear import linear_step
from rdsrebin._backends.array.spline_fit import Hessian
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis
from rdsrebin._backends.problem import Penalty, multiplicity, orders
from rdsrebin._backends.taps import Taps

SCALES = (0.7, 1.3, 2.0, 1.0)


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [
        ("constant", [[1, 2], [1, 2], [3, 4]]),
        ("periodic", [[5, 6], [1, 2], [3, 4]]),
        ("flip", [[6, 5], [1, 2], [3, 4]]),
    ],
)
def test_what_lies_before_the_first_row(backend, boundary, expected):
    shift = Regrid(backend, [(-2, Taps.filter(Axis(3, boundary), [1, 0, 0]))])
    with kernels_run() as ran:
        assert backend.to_host(shift(backend.to_device([[1, 2], [3, 4], [5, 6]], np.float32))).tolist() == expected
    assert ran == {"array": set(), "cpu": {"gridding.along"}, "cuda": {"axis_map"}}[backend.kind]


def test_the_hessian_of_a_quadratic(backend):
    knots = MESHES["sinogram"]
    i, j = np.indices(knots.shape)
    field = backend.to_device(3 * i**2 + 5 * i * j - 2 * j**2, np.float32)
    hessian = Hessian(backend, random_problem(backend, knots))(field, Penalty(1, (2.0, 1.0)))
    assert np.allclose(backend.to_host(hessian)[:, 1:-1, 1:-1].T, [4 * 6, 2 * 5, -4])


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("name", MESHES)
def test_the_hessians_adjoint(backend, name, degree):
    knots, rng = MESHES[name], np.random.default_rng(0)
    hessian, penalty = Hessian(backend, random_problem(backend, knots, degree)), Penalty(1, SCALES[-knots.ndim :])
    counts = [multiplicity(order) for order in orders(knots.ndim)]
    x, y = rng.normal(size=knots.shape), rng.normal(size=(len(counts), *knots.shape))
    forward = backend.to_host(hessian(backend.to_device(x, np.float32), penalty))
    backward = backend.to_host(hessian.adjoint(backend.to_device(y, np.float32), penalty))
    assert (forward * y).reshape(len(y), -1).sum(1) @ counts == pytest.approx((backward * x).sum(), abs=2e-3)


@pytest.mark.parametrize(("degree", "quadrature"), [(0, 1), (1, 1), (1, 2), (2, 2), (3, 3)])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("kind", ["array", "cpu"])
def test_the_linear_step_inverts_its_operator(kind, name, degree, quadrature):
    backend, knots = Backend(kind), MESHES[name]
    problem, penalty = random_problem(backend, knots, degree, quadrature), Penalty(1, SCALES[-knots.ndim :])
    basis, hessian = Regrid(backend, enumerate(problem.basis, -knots.ndim)), Hessian(backend, problem)
    c = np.random.default_rng(0).normal(size=knots.shape).astype(np.float32)
    right = 0.8 * basis.transposed()(basis(c)) + 3.0 * hessian.adjoint(hessian(c, penalty), penalty)
    with kernels_run() as ran:
        step = backend.tuned(linear_step)(backend, problem)
        step.configure(penalty, 0.8, 3.0)
        assert np.allclose(step(right), c, atol=1e-3)
    wraps = knots.ndim in (2, 3) and knots.axes[-2].boundary != "constant" and knots.shape[-2] > 1
    assert ("linear.solve_cyclic" in ran) == (kind == "cpu" and wraps and quadrature == 1)
