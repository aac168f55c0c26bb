"""The paper's solver, its Algorithm 1: accelerated proximal gradient descent with an adaptive step and restarts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import LOG_RANGE, momenta, proximal
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._density.convergence import Convergence, Solution
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

TOLERANCE = 1e-3
"""Below ADMM's, since the last steps are smaller for the same distance from the minimiser."""
MAX_ITERATIONS = 500

_DUAL_ITERATIONS = (20, 640)
"""For one proximal step: at first, and at most. Straightening n knots takes about n², so small grids need fewer."""
_TOLERATED_GROWTH = 1.5
_TOLERATED_CURVATURE = 1.25
"""Of the bound. Accelerated steps stay stable up to 4/3."""


@dataclass(frozen=True)
class Tangent:
    """The negative log-likelihood around one set of coefficients."""

    mean: Array
    """The expected true events at each node."""
    gradient: Array
    lipschitz: float
    """A bound on the norm of its Hessian there."""


class Likelihood:
    """The smooth part of a `Problem`."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.xp, self.problem = backend.xp, problem
        self._basis = Regrid(backend, enumerate(problem.basis, -problem.knots.ndim))
        self._adjoint = self._basis.transposed()

    def at(self, coefficients: Array) -> Tangent:
        """The Hessian is at most Bᵀ diag(mean) B. B-splines sum to 1, so Gershgorin's row sums are Bᵀ mean."""
        xp, problem = self.xp, self.problem
        mean = problem.weight * xp.exp(xp.clip(self._basis(coefficients), *LOG_RANGE))
        trues = problem.counts
        if problem.background is not None:
            trues = trues * (mean / (mean + problem.background + 1e-30))
        return Tangent(mean, self._adjoint(mean - trues), max(float(self._adjoint(mean).max()), 1e-12))

    def curvature(self, tangent: Tangent, move: Array) -> float:
        """An L for which the function rises above its tangent by at most L ‖move‖² / 2."""
        rise = self.xp.minimum(self._basis(move), LOG_RANGE[1]).astype(np.float64)
        return 2 * float((tangent.mean * (self.xp.expm1(rise) - rise)).sum()) / (_inner(move, move) + 1e-300)


@dataclass(frozen=True)
class Step:
    coefficients: Array
    lipschitz: float
    """The reciprocal of its length."""


class Apgd:
    """Solves one problem. Two safeguards are added to the paper's algorithm, which lets it run to convergence.

    The bound holds only where it was taken, so a step that outruns it is halved. And momentum amplifies the errors
    of an inexact proximal step, so it also restarts when the steps grow, each time with more dual iterations.
    """

    def __init__(self, backend: Backend, problem: Problem, start: Array, adaptive: bool = True) -> None:
        """Unless `adaptive`, the bound after the first step is kept for good, as in the paper's comparison."""
        self.backend, self.problem, self.start, self.adaptive = backend, problem, start, adaptive

    def solve(
        self, penalty: Penalty, tolerance: float, max_iterations: int | None = None, monitor: Monitor | None = None
    ) -> Solution:
        convergence = Convergence(self.backend, self.problem, tolerance, max_iterations or MAX_ITERATIONS, monitor)
        return next(filter(None, (convergence.after_step(step.coefficients) for step in self.steps(penalty))))

    def steps(self, penalty: Penalty) -> Iterator[Step]:
        """The iterates, without end."""
        likelihood = Likelihood(self.backend, self.problem)
        prox = self.backend.tuned(proximal)(self.backend, self.problem, penalty)
        current = ahead = self.start
        longest = max(self.problem.knots.shape)
        dual_iterations, most = min(longest, _DUAL_ITERATIONS[0]), min(longest**2, _DUAL_ITERATIONS[1])
        momentum, least, taken, bound = momenta(), math.inf, 0, math.nan
        while True:
            tangent = likelihood.at(ahead)
            if adapts := self.adaptive or taken < 2:
                bound = tangent.lipschitz
            while True:
                prox.aim(ahead - tangent.gradient / bound, 1 / bound)
                new = prox.advance(dual_iterations)
                descent = new - ahead
                if not (adapts and likelihood.curvature(tangent, descent) > _TOLERATED_CURVATURE * bound):
                    break
                bound *= 2

            residual = bound * math.sqrt(_inner(descent, descent))
            if _inner(descent, new - current) < 0 or residual > _TOLERATED_GROWTH * least:
                ahead, momentum, least = current, momenta(), math.inf
                dual_iterations = min(2 * dual_iterations, most)
            else:
                ahead, current, least = new + next(momentum) * (new - current), new, min(least, residual)
            taken += 1
            yield Step(current, bound)


def _inner(a: Array, b: Array) -> float:
    return float((a * b).sum(dtype=np.float64))
