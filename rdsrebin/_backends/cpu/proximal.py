"""The dual iteration in two passes over memory, for the nuclear norm on two or three axes up to degree 1."""

import numpy as np

from rdsrebin._backends.array import proximal as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.hessian import RowStencil
from rdsrebin._backends.cpu.stages import run, spans_of_rows
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> reference.Proximal:
    suits = problem.knots.ndim in (2, 3) and problem.filters[0] == (1.0,) and penalty.schatten == 1
    return (FusedProximal if suits else reference.Proximal)(backend, problem, penalty)


class FusedProximal(reference.Proximal):
    def _prepare(self) -> None:
        size, stencil = self.problem.knots.shape[-1], RowStencil(self.problem)
        stencil.scales[:] = self.penalty.factors
        target = self._target.reshape(-1, size)
        q, ahead = (field.reshape(len(field), -1, size) for field in (self._q, self._ahead))
        self._c, self._numbers = c, numbers = np.empty_like(target), np.empty(4, np.float32)
        spans = spans_of_rows(self.backend, *target.shape)
        self._from_q, self._from_ahead = (
            [[native.bind("proximal.primal", target, dual, c, numbers, *stencil.adjoint(s))] for s in spans]
            for dual in (q, ahead)
        )
        self._update = [[native.bind("proximal.ascend", c, q, ahead, numbers, *stencil.forward(s))] for s in spans]

    def aim(self, target: Array, step: float) -> None:
        super().aim(target, step)
        self._numbers[:] = (step, self._dual_step, self.penalty.lam, 0)

    def _coefficients(self) -> Array:
        run(self.backend, [self._from_q])
        return self._c.reshape(self._target.shape).copy()

    def _ascend(self, momentum: float) -> None:
        self._numbers[3] = momentum
        run(self.backend, [self._from_ahead, self._update])
