"""ADMM's iteration as three kernels around the linear step, for any spline and norm on two or three axes."""

import numpy as np

from rdsrebin._backends.array import admm
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._backends.cuda.stencil import DIMENSIONS, stencil
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array


def iteration(backend: Backend, problem: Problem, state: admm.State) -> admm.Iteration:
    return (FusedIteration if problem.knots.ndim in DIMENSIONS else admm.Iteration)(backend, problem, state)


class FusedIteration(admm.Iteration):
    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        super().configure(penalty, rho_data, rho_hessian)
        self._stencil = stencil(self.backend, self.problem, penalty)

    def step(self) -> Array:
        backend, problem, state, knots = self.backend, self.problem, self.state, self.problem.knots
        right = backend.xp.empty(knots.shape, np.float32)
        z, p = self._basis_adjoint(state.z), self._basis_adjoint(state.p)
        launch(backend, "right_side", knots.size, right, z, p, state.m, self.rho_data, *self._stencil)
        coefficients = self.linear(right)

        data = self._basis(coefficients), problem.counts, problem.weight, problem.background
        launch(backend, "data_step", state.z.size, state.z, state.p, *data, self.rho_data, admm.RELAXATION)
        shrinking = self.rho_hessian, admm.RELAXATION, self.penalty.lam, self.penalty.schatten
        launch(backend, "penalty_step", knots.size, state.q, state.m, coefficients, *shrinking, *self._stencil)
        return coefficients
