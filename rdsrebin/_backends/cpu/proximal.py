"""The dual iteration in two passes over memory, for the nuclear norm on two or three axes up to degree 1."""

import numpy as np

from rdsrebin._backends.array import proximal as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.admm import _row_tables
from rdsrebin._backends.cpu.stages import run, spans_of_rows
from rdsrebin._backends.problem import Penalty, Problem, orders
from rdsrebin._types import Array


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> reference.Proximal:
    suits = problem.knots.ndim in (2, 3) and problem.filters[0] == (1.0,) and penalty.schatten == 1
    return (FusedProximal if suits else reference.Proximal)(backend, problem, penalty)


class FusedProximal(reference.Proximal):
    def _prepare(self) -> None:
        mesh = self.problem.knots
        size, wraps = mesh.shape[-1], mesh.axes[-1].boundary == "periodic"
        target = self._target.reshape(-1, size)
        q, ahead = (field.reshape(len(field), -1, size) for field in (self._q, self._ahead))
        forward, backward = _row_tables(mesh, self.problem.filters)
        along = np.array([order[-1] for order in orders(mesh.ndim)])
        self._c, self._numbers = np.empty_like(target), np.empty(4 + len(along), np.float32)
        self._from_q, self._from_ahead, self._update = [], [], []
        for span in spans_of_rows(self.backend, *target.shape):
            shared = (along, self._numbers, wraps, np.zeros((3, size + 2), np.float32), *span)
            self._from_q.append([native.bind("proximal.primal", target, q, self._c, *backward, *shared)])
            self._from_ahead.append([native.bind("proximal.primal", target, ahead, self._c, *backward, *shared)])
            self._update.append([native.bind("proximal.ascend", self._c, q, ahead, *forward, *shared)])

    def aim(self, target: Array, step: float) -> None:
        super().aim(target, step)
        self._numbers[:] = (step, self._dual_step, self.penalty.lam, 0, *self.penalty.factors)

    def _coefficients(self) -> Array:
        run(self.backend, [self._from_q])
        return self._c.reshape(self._target.shape).copy()

    def _ascend(self, momentum: float) -> None:
        self._numbers[3] = momentum
        run(self.backend, [self._from_ahead, self._update])
