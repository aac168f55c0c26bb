"""See `array/spline_fit.py`."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import clip, exp, f32, kernel, sqrt
from rdsrebin._types import Array


@kernel
def squared_error(spline: Array, shift: float, quadratic: Array, linear: Array) -> np.float64:
    total = np.float64(0)
    for i in range(len(spline)):
        f = _density(spline[i] + f32(shift))
        total += f * (quadratic[i] * f - 2 * np.float64(linear[i]))
    return total


@kernel
def distance(spline: Array, earlier: Array, importance: Array) -> np.float64:
    change, size = np.float64(0), np.float64(1e-300)
    for i in range(len(spline)):
        now, then = importance[i] * _density(spline[i]), importance[i] * _density(earlier[i])
        change += (now - then) * (now - then)
        size += now * now
    return sqrt(change / size)


@kernel
def _density(spline: f32) -> np.float64:
    return np.float64(exp(clip(spline, f32(40))))
