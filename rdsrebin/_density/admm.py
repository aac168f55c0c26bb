"""The default solver: ADMM with a split for the likelihood and one for the penalty.

A `Problem` is restated with the constraints z = B c and u = H c, whose multipliers are p and q:

    minimise  L(z) + λ Σ ‖u‖        L(z) = Σ (w exp z + r) − counts · log(w exp z + r)

One iteration, in which B c and H c are over-relaxed:

    c ← (ρ_data BᵀB + ρ_hessian HᵀH)⁻¹ (Bᵀ(ρ_data z − p) + Hᵀ(ρ_hessian u − q))     a convolution, solved exactly
    z ← argmin L(z) + ρ_data / 2 · ‖z − B c − p / ρ_data‖²                           one Newton step at each node
    p ← p + ρ_data (B c − z)
    q ← the point nearest to q + ρ_hessian H c in the dual ball of radius λ          at each knot
    u ← H c − (the change of q) / ρ_hessian

| | Shape | Unit |
|---|---|---|
| c | knots | the log of the events in a knot's cell at sensitivity 1 |
| z | nodes | the same |
| u | (d (d + 1) / 2, *knots) | the same, for each squared knot spacing |
| w | nodes | sensitivity × the node's share of a knot's cell |
| counts, r, p, ρ_data | nodes, or a number | events |
| q, λ, ρ_hessian | as u, or a number | events |
"""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import LOG_RANGE, Hessian, State, iteration
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem, components
from rdsrebin._density.convergence import Convergence, Solution
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

MAX_ITERATIONS = 2000
_SECOND_THOUGHTS = (21, 65, 202)
"""The iterations after which ρ is chosen again. They are few, so ADMM still converges."""


class Admm:
    """Solves one problem, for one penalty after another. Each solve starts where the last one ended."""

    def __init__(self, backend: Backend, problem: Problem, start: Array, warm: bool = False) -> None:
        """`start` is a first guess at the coefficients. If `warm`, it is a fit whose curvature is worth keeping."""
        xp, ndim = backend.xp, problem.knots.ndim
        self.backend, self.problem = backend, problem
        z = Regrid(backend, enumerate(problem.basis, -ndim))(start).copy()
        mean = problem.weight * xp.exp(xp.clip(z, *LOG_RANGE))
        share = 1 if problem.background is None else mean / (mean + problem.background + 1e-30)
        matrices = [xp.zeros((len(components(ndim)), *problem.knots.shape), np.float32) for _ in range(2)]
        self._state = State(z, mean - share * problem.counts, *matrices)
        self._iteration = backend.tuned(iteration)(backend, problem, self._state)
        self._level = self._usual_counts()
        self._last: tuple[Penalty, float] | None = None
        if warm:
            self._last = Penalty(1.0, (1.0,) * ndim), 1.0
            self._state.m[...] = Hessian(backend, problem)(start, self._last[0])

    def solve(
        self, penalty: Penalty, tolerance: float, max_iterations: int | None = None, monitor: Monitor | None = None
    ) -> Solution:
        penalty = replace(penalty, lam=max(penalty.lam, 1e-9))
        self._configure(penalty)
        convergence = Convergence(self.backend, self.problem, tolerance, max_iterations or MAX_ITERATIONS, monitor)
        for done in count(1):
            if solution := convergence.after_step(self._iteration.step()):
                break
            if done in _SECOND_THOUGHTS:  # a start can be far too smooth, as for a point source
                self._level = self._usual_counts()
                self._configure(penalty)
        assert solution
        return solution

    def _usual_counts(self) -> float:
        """The expected counts of a node that matters: between their mean over the nodes and that over the events."""
        xp, problem = self.backend.xp, self.problem
        events = max(float(problem.counts.sum(dtype=np.float64)), 1e-6)
        mean = xp.minimum(problem.weight * xp.exp(xp.clip(self._state.z, *LOG_RANGE)), events)
        over_nodes, over_events = events / mean.size, float((problem.counts * mean).sum(dtype=np.float64)) / events
        return float(max(over_events, over_nodes) ** 0.75 * over_nodes**0.25)

    def _configure(self, penalty: Penalty) -> None:
        """Set each split's ρ near the curvature of its term, by rules fitted to sparse and dense sinograms.

        They only affect the speed. The penalty is the stiffer, the more λ outweighs the noise of the counts.
        """
        weakest = min(penalty.scales) ** 2
        strength = penalty.lam * weakest / math.sqrt(self._level * self.problem.counts.size / self.problem.knots.size)
        rho_data = self._level * min(max(0.22 * strength**-0.6, 0.22), 0.75)
        rho_hessian = penalty.lam / weakest * min(max(32 * strength**0.8, 4), 500)
        if self._last:
            self._carry_over(*self._last, penalty, rho_hessian)
        self._last = penalty, rho_hessian
        self._iteration.configure(penalty, rho_data, rho_hessian)

    def _carry_over(self, old: Penalty, old_rho: float, new: Penalty, new_rho: float) -> None:
        """Keep the same curvature, and a multiplier that fills the same share of its ball."""
        q, m = self._state.q, self._state.m
        m += q
        for k, ratio in enumerate((new.factors / old.factors).tolist()):
            m[k] *= ratio * new_rho / old_rho
        q *= new.lam / old.lam
        m -= q
