"""The steps of `array/spline_fit.py`, each in one or two passes over memory.

They cover the usual case: the nuclear norm on two or three axes, up to degree 1, and for ADMM with the nodes on the
knots. Anything else runs the array code. Kernels see a field as (rows, size), where a row runs along the last axis,
and each thread takes a span of rows.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from rdsrebin._backends.array import spline_fit as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.linear import CyclicStep
from rdsrebin._backends.cpu.stages import run, spans_of_rows
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty, Problem, multiplicity, orders
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


class RowStencil:
    """The Hessian as a kernel's last arguments, for applying H or its adjoint to a span of rows."""

    def __init__(self, problem: Problem) -> None:
        self._mesh = mesh = problem.knots
        self._forward, self._backward = _row_tables(mesh, problem.filters)
        self._along = np.array([order[-1] for order in orders(mesh.ndim)])
        self.scales = np.ones(len(self._along), np.float32)
        """Of each component. Kernels see a change."""
        self._planes = mesh.shape[0] if mesh.ndim == 3 else None

    def forward(self, span: tuple[int, int]) -> tuple[Any, ...]:
        return self._planes, *self._forward, *self._shared(span)

    def adjoint(self, span: tuple[int, int]) -> tuple[Any, ...]:
        return *self._backward, *self._shared(span)

    def _shared(self, span: tuple[int, int]) -> tuple[Any, ...]:
        last = self._mesh.axes[-1]
        return self._along, self.scales, last.boundary == "periodic", np.zeros((3, last.size + 2), np.float32), *span


@lru_cache(maxsize=8)
def _row_tables(mesh: Mesh, filters: tuple[tuple[float, ...], ...]) -> tuple[tuple[Array, Array], ...]:
    """The Hessian's filters across rows, and their adjoints, as packed (components, rows, taps) tables.

    A row runs along the last axis. The kernels apply the derivative along it to the sum of the rows listed here.
    """
    rows = mesh.size // mesh.shape[-1]
    forward, backward = [], []
    for order in orders(mesh.ndim):
        index, turned, weight = np.zeros((1, 1), int), np.zeros((1, 1), bool), np.ones((1, 1))
        for axis, times in zip(mesh.axes[:-1], order[:-1], strict=True):
            taps, shape = Taps.filter(axis, filters[times]), (len(index) * axis.size, -1)
            index = (index[:, None, :, None] * axis.size + taps.index[:, None, :]).reshape(shape)
            turned = (turned[:, None, :, None] | taps.turned[:, None, :]).reshape(shape)
            weight = (weight[:, None, :, None] * taps.weight[:, None, :]).reshape(shape)
        forward.append(Taps(index, turned, weight, rows))
        # Reversing a row changes the sign of a first derivative along it.
        signed = weight * np.where(turned & (order[-1] == 1), -1, 1) * multiplicity(order)
        backward.append(Taps(index, turned, signed, rows).transposed)
    return _stacked(forward), _stacked(backward)


def _stacked(maps: list[Taps]) -> tuple[Array, Array]:
    shape = (len(maps), maps[0].outputs, max(taps.index.shape[1] for taps in maps))
    index, weight = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    for k, taps in enumerate(maps):
        index[k, :, : taps.index.shape[1]], weight[k, :, : taps.index.shape[1]] = taps.packed
    return index, weight


def iteration(backend: Backend, problem: Problem, state: reference.State) -> reference.Iteration:
    suits = problem.knots.ndim in (2, 3) and problem.nodes_are_knots
    return (FusedIteration if suits else reference.Iteration)(backend, problem, state)


class FusedIteration(reference.Iteration):
    """One pass gathers the right side of the linear step, and one after it updates z, p, q and m."""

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
        self._gather = [
            [native.bind("spline_fit.right_side", z, p, m, right, numbers, *stencil.adjoint(s))] for s in spans
        ]
        self._update = [[native.bind("spline_fit.update", *fields, *stencil.forward(s))] for s in spans]

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        super().configure(penalty, rho_data, rho_hessian)
        if penalty.schatten != 1 and not hasattr(self, "_hessian"):
            super()._prepare()
        self._numbers[:] = (rho_data, rho_hessian, penalty.lam, reference.RELAXATION)
        self._stencil.scales[:] = penalty.factors

    def step(self) -> Array:
        if self.penalty.schatten != 1:
            return super().step()
        run(self.backend, [self._gather])
        if (solution := self.linear(self._right)) is not self._coefficients:
            self._coefficients[...] = solution
        run(self.backend, [self._update])
        return self._coefficients


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> reference.Proximal:
    suits = problem.knots.ndim in (2, 3) and problem.filters[0] == (1.0,) and penalty.schatten == 1
    return (FusedProximal if suits else reference.Proximal)(backend, problem, penalty)


class FusedProximal(reference.Proximal):
    """One pass gives the coefficients of a dual field, and one takes the projected step from them."""

    def _prepare(self) -> None:
        size, stencil = self.problem.knots.shape[-1], RowStencil(self.problem)
        stencil.scales[:] = self.penalty.factors
        target = self._target.reshape(-1, size)
        q, ahead = (field.reshape(len(field), -1, size) for field in (self._q, self._ahead))
        self._c, self._numbers = c, numbers = np.empty_like(target), np.empty(4, np.float32)
        spans = spans_of_rows(self.backend, *target.shape)
        self._from_q, self._from_ahead = (
            [[native.bind("spline_fit.primal", target, dual, c, numbers, *stencil.adjoint(s))] for s in spans]
            for dual in (q, ahead)
        )
        self._update = [[native.bind("spline_fit.ascend", c, q, ahead, numbers, *stencil.forward(s))] for s in spans]

    def aim(self, target: Array, step: float) -> None:
        super().aim(target, step)
        self._numbers[:] = (step, self._dual_step, self.penalty.lam, 0)

    def _coefficients(self) -> Array:
        run(self.backend, [self._from_q])
        return self._c.reshape(self._target.shape).copy()

    def _ascend(self, momentum: float) -> None:
        self._numbers[3] = momentum
        run(self.backend, [self._from_ahead, self._update])


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    return native.call("spline_fit.squared_error", spline.ravel(), float(shift), quadratic.ravel(), linear.ravel())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    return native.call("spline_fit.distance", spline.ravel(), earlier.ravel(), importance.ravel())
