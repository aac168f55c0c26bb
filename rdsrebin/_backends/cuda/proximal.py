"""The dual iteration as two kernels, for any spline and norm on two or three axes."""

from rdsrebin._backends.array import proximal as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._backends.cuda.stencil import DIMENSIONS, stencil
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> reference.Proximal:
    return (FusedProximal if problem.knots.ndim in DIMENSIONS else reference.Proximal)(backend, problem, penalty)


class FusedProximal(reference.Proximal):
    def _prepare(self) -> None:
        self._stencil = stencil(self.backend, self.problem, self.penalty)

    def _coefficients(self) -> Array:
        return self._primal_of(self._q)

    def _ascend(self, momentum: float) -> None:
        c, numbers = self._primal_of(self._ahead), (self._dual_step, momentum, self.penalty.lam, self.penalty.schatten)
        launch(self.backend, "ascend_dual", c.size, self._q, self._ahead, c, *numbers, *self._stencil)

    def _primal_of(self, dual: Array) -> Array:
        c = self.backend.xp.empty_like(self._target)
        launch(self.backend, "primal_of_dual", c.size, c, self._target, dual, self._step, *self._stencil)
        return c
