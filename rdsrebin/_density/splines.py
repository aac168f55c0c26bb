"""Tensor B-splines of degree 0 to 3 on a mesh of knots. Positions are in the unit cube."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array

LEAST_QUADRATURE = (1, 1, 2, 3)
"""By degree: the nodes for each knot, along each axis, that resolve the spline between its knots."""


@dataclass(frozen=True)
class Spline:
    """A space of splines, and the nodes on which their exponential is integrated."""

    knots: Mesh
    degree: int = 1
    quadrature: int = 1

    @property
    def nodes(self) -> Mesh:
        return self.knots.resized([size * self.quadrature for size in self.knots.shape])

    @property
    def filters(self) -> tuple[tuple[float, ...], ...]:
        """Kernels for the value and two derivatives at a knot. Below degree 2 they are finite differences."""
        value = tuple(bspline(self.degree, np.arange(-1.0, 2)).tolist()) if self.degree > 1 else (1.0,)
        return value, (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0)


def bspline(degree: int, x: Array) -> Array:
    """The centred B-spline. Degree 0 is 1 on [−1/2, 1/2)."""
    if degree == 0:
        return ((x >= -0.5) & (x < 0.5)).astype(float)
    return _truncated_powers(degree, -abs(x), degree)


def bspline_integral(degree: int, x: Array) -> Array:
    """The integral of the centred B-spline up to x."""
    return _truncated_powers(degree, np.minimum(x, (degree + 1) / 2), degree + 1)


def _truncated_powers(degree: int, x: Array, power: int) -> Array:
    shifts = range(degree + 1)
    terms = ((-1) ** k * math.comb(degree + 1, k) * np.maximum(x + (degree + 1) / 2 - k, 0) ** power for k in shifts)
    return sum(terms) / math.factorial(power)


def sampling(axis: Axis, degree: int, positions: Array) -> Taps:
    """From the coefficients along an axis to the spline's values at these positions."""
    x = positions * axis.size - axis.offset
    first = np.floor(x - (degree - 1) / 2)
    if degree == 0:
        return Taps.on(axis, first.astype(np.int64)[:, None], np.ones(1))
    index = first.astype(np.int64)[:, None] + np.arange(degree + 1)
    return Taps.on(axis, index, bspline(degree, x[:, None] - index))


@lru_cache(maxsize=64)
def sampling_at_centres(axis: Axis, degree: int, size: int) -> Taps:
    """`sampling` at the points of the same axis with `size` points."""
    return sampling(axis, degree, (np.arange(size) + axis.offset) / size)


def interpolation(backend: Backend, coarse: Mesh, fine: Mesh, degree: int = 1) -> Regrid:
    """From coefficients on one mesh to values on another. Its transpose shares counts out among the coefficients."""
    maps = [sampling_at_centres(axis, degree, size) for axis, size in zip(coarse.axes, fine.shape, strict=True)]
    return _last_axis_first(backend, maps)


def on_grid(backend: Backend, coefficients: Array, knots: Mesh, degree: int, positions: Sequence[Array]) -> Array:
    """The spline on the product of a list of positions for each axis, as float32 on the device."""
    maps = [sampling(axis, degree, along) for axis, along in zip(knots.axes, positions, strict=True)]
    if any(axis.boundary == "flip" for axis in knots.axes):  # the positions need not be symmetric under the flip
        return Regrid(backend, enumerate(maps, -knots.ndim))(coefficients)
    return _last_axis_first(backend, maps)(coefficients)


def _last_axis_first(backend: Backend, maps: list[Taps]) -> Regrid:
    """The last axis is the slowest to map, so it is done while the field is small."""
    return Regrid(backend, reversed(list(enumerate(maps, -len(maps)))))


def at_points(coefficients: Array, knots: Mesh, degree: int, points: Array) -> Array:
    """The spline at (n, d) points, on the host. The mesh has no flip."""
    maps = [sampling(axis, degree, along) for axis, along in zip(knots.axes, points.T, strict=True)]
    total = np.zeros(len(points))
    for corner in product(range(degree + 1), repeat=knots.ndim):
        taps = list(zip(maps, corner, strict=True))
        total += coefficients[tuple(m.index[:, t] for m, t in taps)] * math.prod(m.weight[:, t] for m, t in taps)
    return total


def bin_integrals(axis: Axis, degree: int, edges: Array, source: Array, turned: Array, bins: int) -> Taps:
    """From a function that is constant on intervals to its integral against each B-spline, in units of one cell.

    Interval k runs from `edges[k]` to `edges[k + 1]`, and has the value of bin `source[k]` of `bins`, with the last
    axis reversed where `turned[k]`. What lies outside [0, 1] does not count.
    """
    x = np.clip(edges, 0, 1) * axis.size - axis.offset
    x = np.where(abs(2 * x - np.rint(2 * x)) < 1e-7, np.rint(2 * x) / 2, x)  # rounding must not leak into a gap
    reach = math.ceil(np.diff(x).max()) + degree + 2
    point = np.floor(x[:-1, None] - (degree - 1) / 2).astype(np.int64) + np.arange(reach)
    weight = bspline_integral(degree, x[1:, None] - point) - bspline_integral(degree, x[:-1, None] - point)
    row, wrapped = axis.resolve(point)
    return Taps.from_entries(
        (axis.size, bins), row, source[:, None], wrapped ^ turned[:, None], weight * (weight > 1e-12)
    )
