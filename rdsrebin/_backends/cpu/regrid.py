"""Maps along one axis, without temporary arrays."""

import math

import numpy as np

from rdsrebin._backends.array import regrid
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


class AxisMap(regrid.AxisMap):
    def __call__(self, field: Array, axis: int) -> Array:
        before, after = field.shape[:axis], field.shape[field.ndim + axis + 1 :]
        source = np.ascontiguousarray(field, np.float32).reshape(-1, self.taps.inputs, math.prod(after))
        out = np.empty((len(source), self.taps.outputs, source.shape[2]), np.float32)
        self.backend.map(
            lambda span: native.call("regrid.along", source, self.index, self.weight, out, *span),
            self.backend.spans(len(source), least=(1 << 18) // (out.size // len(source))),
        )
        return out.reshape(*before, -1, *after)
