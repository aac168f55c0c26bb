"""When a solver may stop, and what it returns."""

from dataclasses import dataclass

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import distance
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Problem
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

TOLERANCE = 3e-3
"""The default: see `Convergence`."""


@dataclass(frozen=True)
class Solution:
    coefficients: Array
    """float32 on the device."""
    history: tuple[tuple[int, float], ...]
    """The iteration and the change, each time that it was measured."""
    converged: bool

    @property
    def iterations(self) -> int:
        return self.history[-1][0]


class Convergence:
    """Stops once the expected counts have changed by less than `tolerance`, relative RMS, over the last quarter of
    the iterations.

    Unlike the change in one step, that is not small merely because the solver is slow. Weighting by the expected
    counts ignores the coefficients where there are no events, which drift for long and do not matter.
    """

    def __init__(
        self, backend: Backend, problem: Problem, tolerance: float, max_iterations: int, monitor: Monitor | None = None
    ) -> None:
        self.backend, self.tolerance, self.max_iterations, self.monitor = backend, tolerance, max_iterations, monitor
        self._weight = problem.weight
        self._basis = Regrid(backend, enumerate(problem.basis, -problem.knots.ndim))
        self._history: list[tuple[int, float]] = []
        self._earlier: Array = None
        self._count, self._next_look = 0, 3

    def after_step(self, coefficients: Array) -> Solution | None:
        """The solution if the solver is to stop now."""
        self._count += 1
        if self.monitor:
            self.monitor.progress("fitting, iterations", self._count)
        last = self._count >= self.max_iterations
        if self._count < self._next_look and not last:
            return None
        kept = coefficients.copy()
        spline, earlier = self._basis(kept), self._earlier
        change = 1.0 if earlier is None else self.backend.tuned(distance)(self.backend, spline, earlier, self._weight)
        converged = change < self.tolerance and self._count == self._next_look
        if earlier is not None or last:
            self._history.append((self._count, change))
        self._earlier, self._next_look = spline, self._count + max(2, self._count // 3)
        return Solution(kept, tuple(self._history), converged) if converged or last else None
