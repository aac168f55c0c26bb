"""Sparse linear maps along one axis. Filters, interpolation and boundaries are all stated as these."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdsrebin._backends.mesh import Axis
from rdsrebin._types import Array


@dataclass(frozen=True, eq=False)
class Taps:
    """`out[i] = Σ_t weight[i, t] · field[index[i, t]]`, with the last axis reversed where `turned`. On the host."""

    index: Array
    turned: Array
    weight: Array
    inputs: int
    """The length of the axis that it applies to."""

    @classmethod
    def on(cls, axis: Axis, index: Array, weight: Array) -> "Taps":
        """From (outputs, taps) arrays, whose indices may lie beyond the axis."""
        return cls(*axis.resolve(index), np.broadcast_to(weight, index.shape), axis.size)

    @classmethod
    def filter(cls, axis: Axis, kernel: Sequence[float]) -> "Taps":
        """Correlation with a centred kernel of odd length."""
        lags = np.flatnonzero(kernel)
        return cls.on(axis, np.arange(axis.size)[:, None] + lags - len(kernel) // 2, np.asarray(kernel)[lags])

    @classmethod
    def from_entries(cls, shape: tuple[int, int], row: Array, index: Array, turned: Array, weight: Array) -> "Taps":
        """From the entries of an (outputs, inputs) matrix, as arrays that broadcast. Repeated entries add."""
        row, index, turned, weight = (part.ravel() for part in np.broadcast_arrays(row, index, turned, weight))
        order = np.flatnonzero(weight)
        order = order[np.argsort(row[order], kind="stable")]
        row = row[order]
        place = np.arange(len(row)) - np.searchsorted(row, row)
        tables = [np.zeros((shape[0], place.max(initial=0) + 1), kind) for kind in (np.int64, bool, float)]
        for table, values in zip(tables, (index, turned, weight), strict=True):
            table[row, place] = values[order]
        return cls(tables[0], tables[1], tables[2], shape[1])

    @property
    def outputs(self) -> int:
        return len(self.index)

    @cached_property
    def transposed(self) -> "Taps":
        rows = np.arange(self.outputs)[:, None]
        return Taps.from_entries((self.inputs, self.outputs), self.index, rows, self.turned, self.weight)

    @cached_property
    def is_identity(self) -> bool:
        if self.inputs != self.outputs:
            return False
        own = (self.index == np.arange(self.outputs)[:, None]) & ~self.turned
        return bool(abs(self.weight[~own]).max(initial=0) < 1e-9 and abs(self.weight.sum(1) - 1).max() < 1e-9)

    @cached_property
    def packed(self) -> tuple[Array, Array]:
        """int32 indices, raised by `inputs` where turned, and float32 weights: the form that kernels read."""
        index = self.index + self.inputs * self.turned
        return np.ascontiguousarray(index, np.int32), np.ascontiguousarray(self.weight, np.float32)
