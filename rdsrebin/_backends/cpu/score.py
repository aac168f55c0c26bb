"""Sums over a fit, each in one pass."""

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    return native.call("score.squared_error", spline.ravel(), float(shift), quadratic.ravel(), linear.ravel())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    return native.call("score.distance", spline.ravel(), earlier.ravel(), importance.ravel())
