"""ADMM's iteration in two passes over memory, for the usual case: two or three axes, with the nodes on the knots."""

import numpy as np

from rdsrebin._backends.array import admm
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.hessian import RowStencil
from rdsrebin._backends.cpu.linear import CyclicStep
from rdsrebin._backends.cpu.stages import run, spans_of_rows
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array


def iteration(backend: Backend, problem: Problem, state: admm.State) -> admm.Iteration:
    suits = problem.knots.ndim in (2, 3) and problem.nodes_are_knots
    return (FusedIteration if suits else admm.Iteration)(backend, problem, state)


class FusedIteration(admm.Iteration):
    def _prepare(self) -> None:
        problem, state, mesh = self.problem, self.state, self.problem.knots
        size = mesh.shape[-1]
        z, p, counts, weight = (field.reshape(-1, size) for field in (state.z, state.p, problem.counts, problem.weight))
        q, m = (field.reshape(len(field), -1, size) for field in (state.q, state.m))
        background = z[:0] if problem.background is None else problem.background.reshape(-1, size)
        cyclic = self.linear if isinstance(self.linear, CyclicStep) else None
        self._right = cyclic.right if cyclic else np.empty(mesh.shape, np.float32)
        self._coefficients = cyclic.solution if cyclic else np.empty(mesh.shape, np.float32)
        right, c = self._right.reshape(-1, size), self._coefficients.reshape(-1, size)

        self._stencil, self._numbers = stencil, numbers = RowStencil(problem), np.empty(4, np.float32)
        spans, fields = spans_of_rows(self.backend, *z.shape), (c, z, p, q, m, counts, weight, background, numbers)
        self._gather = [[native.bind("admm.right_side", z, p, m, right, numbers, *stencil.adjoint(s))] for s in spans]
        self._update = [[native.bind("admm.update", *fields, *stencil.forward(s))] for s in spans]

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        super().configure(penalty, rho_data, rho_hessian)
        if penalty.schatten != 1 and not hasattr(self, "_hessian"):
            super()._prepare()
        self._numbers[:] = (rho_data, rho_hessian, penalty.lam, admm.RELAXATION)
        self._stencil.scales[:] = penalty.factors

    def step(self) -> Array:
        if self.penalty.schatten != 1:
            return super().step()
        run(self.backend, [self._gather])
        if (solution := self.linear(self._right)) is not self._coefficients:
            self._coefficients[...] = solution
        run(self.backend, [self._update])
        return self._coefficients
