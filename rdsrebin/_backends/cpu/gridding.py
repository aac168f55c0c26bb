"""The operations of `array/gridding.py`, without temporary arrays. A map sees a field as (before, axis, after)."""

import math

import numpy as np

from rdsrebin._backends.array import gridding as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


class AxisMap(reference.AxisMap):
    def __call__(self, field: Array, axis: int) -> Array:
        before, after = field.shape[:axis], field.shape[field.ndim + axis + 1 :]
        source = np.ascontiguousarray(field, np.float32).reshape(-1, self.taps.inputs, math.prod(after))
        out = np.empty((len(source), self.taps.outputs, source.shape[2]), np.float32)
        self.backend.map(
            lambda span: native.call("gridding.along", source, self.index, self.weight, out, *span),
            self.backend.spans(len(source), least=(1 << 18) // (out.size // len(source))),
        )
        return out.reshape(*before, -1, *after)


def deposit(backend: Backend, sums: Array, positions: Array, layer: Array, weight: Array, nearest: bool) -> None:
    corners = 1 << len(positions)
    scratch = np.empty(corners, np.uint64), np.empty(corners, np.float32)
    native.call(
        "gridding.points", sums.reshape(-1), np.array(sums.shape[1:]), positions, layer, weight, nearest, *scratch
    )
