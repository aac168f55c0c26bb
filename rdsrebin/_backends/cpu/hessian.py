"""The Hessian of a spline of degree 0 or 1, in the form that `kernels/hessian.py` reads."""

from functools import lru_cache
from typing import Any

import numpy as np

from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Problem, multiplicity, orders
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


class RowStencil:
    """Gives the last arguments of a kernel that applies H or its adjoint to a span of rows."""

    def __init__(self, problem: Problem) -> None:
        self._mesh = mesh = problem.knots
        self._forward, self._backward = _row_tables(mesh, problem.filters)
        self._along = np.array([order[-1] for order in orders(mesh.ndim)])
        self.scales = np.ones(len(self._along), np.float32)
        """Of each component. Kernels see a change."""

    def forward(self, span: tuple[int, int]) -> tuple[Any, ...]:
        return *self._forward, *self._shared(span)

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
