"""Maps along one axis, each in one kernel."""

import math

import numpy as np

from rdsrebin._backends.array import regrid
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array


class AxisMap(regrid.AxisMap):
    def __call__(self, field: Array, axis: int) -> Array:
        before, after = field.shape[:axis], field.shape[field.ndim + axis + 1 :]
        out = self.backend.xp.empty((*before, self.taps.outputs, *after), np.float32)
        sizes = self.index.shape[1], self.taps.inputs, self.taps.outputs, math.prod(after), field.shape[-1]
        launch(self.backend, "axis_map", out.size, out, field, self.index, self.weight, *sizes)
        return out
