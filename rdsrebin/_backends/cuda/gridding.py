"""The operations of `array/gridding.py`: a thread for each value that is mapped, or point that is added atomically."""

import math

import numpy as np

from rdsrebin._backends.array import gridding as reference
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import constants, launch
from rdsrebin._types import Array


class AxisMap(reference.AxisMap):
    def __call__(self, field: Array, axis: int) -> Array:
        before, after = field.shape[:axis], field.shape[field.ndim + axis + 1 :]
        out = self.backend.xp.empty((*before, self.taps.outputs, *after), np.float32)
        sizes = self.index.shape[1], self.taps.inputs, self.taps.outputs, math.prod(after), field.shape[-1]
        launch(self.backend, "axis_map", out.size, out, field, self.index, self.weight, *sizes)
        return out


def deposit(backend: Backend, sums: Array, positions: Array, layer: Array, weight: Array, nearest: bool) -> None:
    shape = constants(backend, sums.shape[1:], np.int32)
    launch(backend, "deposit_points", len(layer), sums, len(shape), shape, positions, layer, weight, nearest)
