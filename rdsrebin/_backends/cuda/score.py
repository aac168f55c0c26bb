"""Sums over a fit, each in one pass and one transfer."""

import math

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array

_MOST_LANES = 1 << 16


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    parts = backend.xp.empty(min(spline.size, _MOST_LANES))
    launch(backend, "squared_error", len(parts), parts, spline.size, spline, shift, quadratic, linear)
    return float(parts.sum())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    parts = backend.xp.empty((2, min(spline.size, _MOST_LANES)))
    launch(backend, "squared_change", parts.shape[1], parts, spline.size, spline, earlier, importance)
    change, size = backend.to_host(parts.sum(axis=1))
    return math.sqrt(change / (size + 1e-300))
