"""From a fitted spline to the expected events in each bin of a grid."""

import math
from dataclasses import replace
from functools import reduce
from itertools import product
from operator import iadd

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import LOG_RANGE
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._density.splines import LEAST_QUADRATURE, on_grid
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.results import SinogramModel
from rdsrebin._types import Array

HEADROOM = 2.0
"""Where nothing was measured the spline runs on unchecked, so it is cut at this times its highest measured value."""
_LEAST_LEFT = 0.05


def evaluate(backend: Backend, model: SinogramModel, fitted_grid: SinogramGrid, grid: SinogramGrid) -> Array:
    """Expected events at sensitivity 1 in each bin of a grid within the fitted extent; float32 on the device.

    A bin is the mean of as many points as the model resolves in it. For degree 1 that is one point for each knot,
    since the value at a knot is already a mean over its neighbourhood.
    """
    ndim = model.coefficients.ndim
    starts, lengths, sizes = _within(fitted_grid, grid)
    resolved = np.array(model.coefficients.shape) * LEAST_QUADRATURE[model.degree]
    if model.guide is not None:
        resolved = np.maximum(resolved, model.guide.shape)

    positions = []
    for start, length, size, detail in zip(starts[-ndim:], lengths[-ndim:], sizes[-ndim:], resolved, strict=True):
        points = max(math.ceil(detail * length / size - 1e-6), 1)
        positions.append([start + (np.arange(size) + (k + 0.5) / points) * (length / size) for k in range(points)])
    guide = None if model.guide is None else backend.to_device(model.guide, np.float32)
    model = replace(model, coefficients=backend.to_device(model.coefficients, np.float32), guide=guide)
    mean = reduce(iadd, (density(backend, model, fitted_grid, along) for along in product(*positions)))
    knots_in_a_bin = model.coefficients.size * math.prod(lengths) / math.prod(sizes)
    mean *= np.float32(model.scale * knots_in_a_bin / math.prod(map(len, positions)))
    if mean.size < math.prod(sizes):
        mean = backend.xp.broadcast_to(mean, sizes).copy()
    mean = mean.reshape(grid.shape)
    if model.addition is None:
        return mean
    addition = in_bins_of(backend, backend.to_device(model.addition, np.float32), fitted_grid, grid)
    addition = addition * np.float32(model.scale)
    return with_addition(backend, mean, addition) if model.ceiling else addition


def with_addition(backend: Backend, values: Array, addition: Array) -> Array:
    """Their sum, which stays positive."""
    total = np.float32(_LEAST_LEFT - 1) * values
    backend.xp.maximum(total, addition, out=total)
    total += values
    return total


def in_bins_of(backend: Backend, values: Array, extent: SinogramGrid, grid: SinogramGrid) -> Array:
    """Events in each bin of `grid`, from those in any bins over `extent`; on the device."""
    axes, steps = extent.mesh().resized(values.shape).axes, []
    for k, start, length, size in list(zip((-3, -2, -1), *_within(extent, grid), strict=True))[-values.ndim :]:
        merged = axes[k].size * length / size
        points = max(math.ceil(merged - 1e-6), 1)
        at = (start + (np.arange(size * points) + 0.5) * length / (size * points)) * axes[k].size - axes[k].offset
        index = np.floor(at).astype(np.int64)[:, None] + np.arange(-1, 3)
        weight = cubic(at[:, None] - index) * (merged / points)
        steps.append((k, Taps.on(axes[k], index.reshape(size, -1), weight.reshape(size, -1))))
    return Regrid(backend, reversed(steps))(values).reshape(grid.shape)


def cubic(offset: Array) -> Array:
    """The kernel of cubic convolution (Keys, 1981), for offsets within ±2. It interpolates without adding blur."""
    x = abs(offset)
    return np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)


def _within(extent: SinogramGrid, grid: SinogramGrid) -> tuple[list[float], list[float], list[int]]:
    """Along z, θ and s: where a grid starts and how long it is, in the unit cube of `extent`; and its bins."""
    low, high = extent.z_range_mm or (0.0, 1.0)
    z_range, width = grid.z_range_mm or (low, high), grid.radius_mm / extent.radius_mm
    starts = [(z_range[0] - low) / (high - low), -0.5 / grid.angles, (1 - width) / 2]
    return starts, [(z_range[1] - z_range[0]) / (high - low), 1.0, width], [grid.slices, grid.angles, grid.bins]


def density(backend: Backend, model: SinogramModel, fitted_grid: SinogramGrid, positions: tuple[Array, ...]) -> Array:
    """The model before `addition` and `scale`, on a product of positions in the unit cube. All on the device."""
    xp = backend.xp
    mesh: Mesh = fitted_grid.mesh(model.boundary)
    spline = on_grid(backend, model.coefficients, mesh.resized(model.coefficients.shape), model.degree, positions)
    values = xp.clip(spline, *LOG_RANGE)
    xp.exp(values, out=values)
    if model.guide is not None:
        values *= on_grid(backend, model.guide, mesh.resized(model.guide.shape), 1, positions)
    return xp.minimum(values, np.float32(model.ceiling), out=values)
