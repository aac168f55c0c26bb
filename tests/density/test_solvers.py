"""Both solvers against CVXPY, and the parts of the paper's."""

import math
from itertools import islice, product

import numpy as np
import pytest
from support.convex import Case

from rdsrebin import fit_density
from rdsrebin._backends.array.spline_fit import Proximal, proximal
from rdsrebin._backends.backend import Backend
from rdsrebin._density.apgd import Apgd, Likelihood
from rdsrebin._density.estimate import Solver, solve

BACKEND = Backend()
NORMS = (1.0, 2.0, math.inf)
QUADRATURE = (1, 1, 2, 3)
CASES = [
    *(
        Case((4, 5), (boundary, "constant"), degree, norm, QUADRATURE[degree])
        for degree, norm, boundary in product(range(4), NORMS, ("constant", "periodic", "flip"))
    ),
    *(Case((11,), (b,), degree, 1.0, QUADRATURE[degree]) for degree in range(4) for b in ("constant", "periodic")),
    *(Case((3, 3, 4), ("constant", "flip", "constant"), 1, norm) for norm in NORMS),
    Case((3, 3, 3), ("periodic", "constant", "periodic"), 2, 2.0, 2),
    Case((5, 6), ("flip", "constant"), quadrature=2),
    Case((5, 6), ("flip", "constant"), background=True),
    Case((5, 6), ("periodic", "periodic"), 2, 2.0, 2, background=True),
]
GRADIENT_CASES = [CASES[-1], CASES[-2], CASES[-4], Case((5, 6), ("flip", "constant"), 3, 1.0, 3)]


def random_coefficients(case):
    return np.float32(np.random.default_rng(1).normal(2, 0.5, case.shape))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_both_solvers_reach_the_minimiser_of_cvxpy(case):
    solutions = [
        solve(BACKEND, case.observed, case.spline, case.penalty, Solver(name, 1e-3)) for name in ("admm", "apgd")
    ]
    expected = np.exp(case.basis @ case.minimiser(solutions[0].coefficients).ravel())
    for solution in solutions:
        found = np.exp(case.basis @ solution.coefficients.ravel())
        assert solution.converged
        assert np.linalg.norm(found - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("case", GRADIENT_CASES, ids=str)
def test_the_gradient_matches_finite_differences(case):
    c, function = random_coefficients(case), case.negative_log_likelihood
    gradient = Likelihood(BACKEND, case.observed.problem(BACKEND, case.spline)).at(c).gradient
    steps = 1e-5 * np.eye(c.size).reshape(-1, *c.shape)
    differences = [(function(c + step) - function(c - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient.ravel(), differences, atol=1e-4)


@pytest.mark.parametrize("case", GRADIENT_CASES, ids=str)
def test_the_lipschitz_bound_is_gershgorins_and_holds(case):
    c, (_, weight, _) = random_coefficients(case), case.data
    hessian = case.basis.T @ ((weight * np.exp(case.basis @ c.ravel()))[:, None] * case.basis)
    bound = Likelihood(BACKEND, case.observed.problem(BACKEND, case.spline)).at(c).lipschitz
    assert bound == pytest.approx(abs(hessian).sum(axis=1).max(), rel=1e-5)
    assert bound > np.linalg.norm(hessian, 2) * (1 - 1e-5)


@pytest.mark.parametrize(
    "case",
    [
        Case((6, 19), ("flip", "constant")),
        Case((5, 7), ("constant", "periodic")),
        Case((3, 4, 9), ("constant", "flip", "constant")),
    ],
    ids=str,
)
def test_the_fused_proximal_step_matches_the_array_code(case):
    problem, target = case.observed.problem(BACKEND, case.spline), random_coefficients(case)
    fused, reference = BACKEND.tuned(proximal)(BACKEND, problem, case.penalty), Proximal(BACKEND, problem, case.penalty)
    assert type(fused) is not Proximal
    for step in (0.05, 0.2):
        fused.aim(target, step)
        reference.aim(target, step)
        np.testing.assert_allclose(fused.advance(15), reference.advance(15), atol=1e-4)


def test_only_the_adaptive_step_recovers_from_the_papers_low_start():
    case = Case((5, 6), ("periodic", "constant"))
    problem, start = case.observed.problem(BACKEND, case.spline), np.full(case.shape, -1, np.float32)
    best = solve(BACKEND, case.observed, case.spline, case.penalty, Solver(tolerance=1e-5)).coefficients
    adaptive, fixed = (
        list(islice(Apgd(BACKEND, problem, start, adapts).steps(case.penalty), 80)) for adapts in (True, False)
    )
    assert abs(adaptive[-1].coefficients - best).max() < 0.01
    assert abs(fixed[-1].coefficients - best).max() > 0.1
    assert len({step.lipschitz for step in fixed[1:]}) == 1


@pytest.mark.parametrize("count", [1000, 50_000])
def test_the_solvers_agree_at_their_defaults(count):
    points = np.random.default_rng(0).normal((0.4, 0.55), (0.1, 0.15), (count, 2))
    options = {"boundary": "periodic", "lam": 0.5, "aspect": 1.5}
    admm, apgd = (fit_density(points, [(0, 1)] * 2, 20, solver=name, **options) for name in ("admm", "apgd"))
    assert apgd.converged
    assert np.linalg.norm(apgd.on_grid() - admm.on_grid()) < 0.01 * np.linalg.norm(admm.on_grid())


def test_apgd_says_when_it_was_cut_short():
    points = np.random.default_rng(0).normal(0.5, 0.1, 300)
    with pytest.warns(UserWarning, match="did not converge in 6 iterations"):
        density = fit_density(points, [(0, 1)], 64, lam=1, solver="apgd", max_iterations=6)
    assert not density.converged
