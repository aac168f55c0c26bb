"""The steps of `array/spline_fit.py`, with a thread for each knot or node.

They cover any spline and norm on two or three axes; other dimensions run the array code. Each sum is one pass and one
transfer to the host.
"""

import math
from functools import reduce

import numpy as np

from rdsrebin._backends.array import spline_fit as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import constants, launch
from rdsrebin._backends.problem import Penalty, Problem, orders
from rdsrebin._types import Array

DIMENSIONS = (2, 3)
_BOUNDARIES = ("constant", "periodic", "flip")
"""In the order of `Boundary` in `kernels/stencil.cuh`."""
_MOST_LANES = 1 << 16
"""Threads that share a sum. Each adds its own cells, so the order of the additions is fixed."""


def stencil(backend: Backend, problem: Problem, penalty: Penalty) -> tuple[int, Array, Array]:
    """The Hessian as a kernel's arguments: `ndim`, each axis's size and boundary, and (3^ndim, components) weights."""
    axes = problem.knots.axes
    layout = tuple(number for axis in axes for number in (axis.size, _BOUNDARIES.index(axis.boundary)))
    filters = [np.pad(kernel, (3 - len(kernel)) // 2) for kernel in problem.filters]
    weights = np.stack([reduce(np.kron, (filters[times] for times in order)) for order in orders(len(axes))], axis=1)
    return len(axes), constants(backend, layout, np.int32), backend.to_device(weights * penalty.factors, np.float32)


def iteration(backend: Backend, problem: Problem, state: reference.State) -> reference.Iteration:
    return (FusedIteration if problem.knots.ndim in DIMENSIONS else reference.Iteration)(backend, problem, state)


class FusedIteration(reference.Iteration):
    """Three kernels around the linear step: its right side, then the likelihood's step and the penalty's."""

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
        launch(backend, "data_step", state.z.size, state.z, state.p, *data, self.rho_data, reference.RELAXATION)
        shrinking = self.rho_hessian, reference.RELAXATION, self.penalty.lam, self.penalty.schatten
        launch(backend, "penalty_step", knots.size, state.q, state.m, coefficients, *shrinking, *self._stencil)
        return coefficients


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> reference.Proximal:
    return (FusedProximal if problem.knots.ndim in DIMENSIONS else reference.Proximal)(backend, problem, penalty)


class FusedProximal(reference.Proximal):
    """One kernel gives the coefficients of a dual field, and one takes the projected step from them."""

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


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    parts = backend.xp.empty(min(spline.size, _MOST_LANES))
    launch(backend, "squared_error", len(parts), parts, spline.size, spline, shift, quadratic, linear)
    return float(parts.sum())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    parts = backend.xp.empty((2, min(spline.size, _MOST_LANES)))
    launch(backend, "squared_change", parts.shape[1], parts, spline.size, spline, earlier, importance)
    change, size = backend.to_host(parts.sum(axis=1))
    return math.sqrt(change / (size + 1e-300))
