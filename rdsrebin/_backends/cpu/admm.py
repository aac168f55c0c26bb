"""ADMM's iteration in two passes over memory, for the usual case: two or three axes, with the nodes on the knots."""

from functools import lru_cache

import numpy as np

from rdsrebin._backends.array import admm
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.linear import CyclicStep
from rdsrebin._backends.cpu.stages import run, spans_of_rows
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty, Problem, multiplicity, orders
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


def iteration(backend: Backend, problem: Problem, state: admm.State) -> admm.Iteration:
    suits = problem.knots.ndim in (2, 3) and problem.nodes_are_knots
    return (FusedIteration if suits else admm.Iteration)(backend, problem, state)


class FusedIteration(admm.Iteration):
    def _prepare(self) -> None:
        problem, state, mesh = self.problem, self.state, self.problem.knots
        size, wraps = mesh.shape[-1], mesh.axes[-1].boundary == "periodic"
        z, p, counts, weight = (field.reshape(-1, size) for field in (state.z, state.p, problem.counts, problem.weight))
        q, m = (field.reshape(len(field), -1, size) for field in (state.q, state.m))
        background = z[:0] if problem.background is None else problem.background.reshape(-1, size)
        forward, backward = _row_tables(mesh, problem.filters)
        along = np.array([order[-1] for order in orders(mesh.ndim)])
        spans = spans_of_rows(self.backend, *z.shape)

        cyclic = self.linear if isinstance(self.linear, CyclicStep) else None
        self._right = cyclic.right if cyclic else np.empty(mesh.shape, np.float32)
        self._coefficients = cyclic.solution if cyclic else np.empty(mesh.shape, np.float32)
        self._numbers = np.empty(4 + len(along), np.float32)
        right, c = self._right.reshape(-1, size), self._coefficients.reshape(-1, size)
        self._gather, self._update = [], []
        for span in spans:
            shared = (along, self._numbers, wraps, np.zeros((3, size + 2), np.float32), *span)
            self._gather.append([native.bind("admm.right_side", z, p, m, right, *backward, *shared)])
            data = (counts, weight, background)
            self._update.append([native.bind("admm.update", c, z, p, q, m, *data, *forward, *shared)])

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        super().configure(penalty, rho_data, rho_hessian)
        if penalty.schatten != 1 and not hasattr(self, "_hessian"):
            super()._prepare()
        self._numbers[:] = (rho_data, rho_hessian, penalty.lam, admm.RELAXATION, *penalty.factors)

    def step(self) -> Array:
        if self.penalty.schatten != 1:
            return super().step()
        run(self.backend, [self._gather])
        if (solution := self.linear(self._right)) is not self._coefficients:
            self._coefficients[...] = solution
        run(self.backend, [self._update])
        return self._coefficients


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
