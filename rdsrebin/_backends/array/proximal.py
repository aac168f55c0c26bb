"""The proximal step of the penalty, by accelerated gradient projection on its dual (Beck and Teboulle)."""

import math
from collections.abc import Iterator

import numpy as np

from rdsrebin._backends.array.hessian import Hessian
from rdsrebin._backends.array.schatten import project
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem, components
from rdsrebin._types import Array


def momenta() -> Iterator[float]:
    """Nesterov's sequence (t − 1) / t', which starts at 0."""
    t = 1.0
    while True:
        earlier, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        yield (earlier - 1) / t


class Proximal:
    """Approaches argmin ½ ‖c − target‖² + step · λ Σ ‖H c‖, which is target − step · Hᵀq for the best q.

    q is a field of matrices in the dual ball of radius λ. It carries over from one target to the next.
    """

    def __init__(self, backend: Backend, problem: Problem, penalty: Penalty) -> None:
        self.backend, self.problem, self.penalty = backend, problem, penalty
        shape = problem.knots.shape
        self._target = backend.xp.zeros(shape, np.float32)
        self._q, self._ahead = backend.xp.zeros((2, len(components(len(shape))), *shape), np.float32)
        self._prepare()

    def _prepare(self) -> None:
        self._hessian = Hessian(self.backend, self.problem)

    def aim(self, target: Array, step: float) -> None:
        self._target[...], self._ahead[...] = target, self._q
        norm = 4 * sum(scale**2 for scale in self.penalty.scales)  # at least ‖H‖; the paper's 4d if all scales are 1
        self._step, self._dual_step, self._momenta = step, 1 / (step * norm**2), momenta()

    def advance(self, iterations: int) -> Array:
        """The coefficients after this many more iterations."""
        for _ in range(iterations):
            self._ascend(next(self._momenta))
        return self._coefficients()

    def _coefficients(self) -> Array:
        return self._target - self._step * self._hessian.adjoint(self._q, self.penalty)

    def _ascend(self, momentum: float) -> None:
        hessian, penalty = self._hessian, self.penalty
        slope = hessian(self._target - self._step * hessian.adjoint(self._ahead, penalty), penalty)
        q = self.backend.tuned(project)(
            self.backend, self._ahead + self._dual_step * slope, penalty.lam, penalty.schatten
        )
        self._ahead[...] = q + momentum * (q - self._q)
        self._q[...] = q


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> Proximal:
    return Proximal(backend, problem, penalty)
