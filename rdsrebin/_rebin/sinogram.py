"""From a fitted spline to the expected events in each bin of a grid."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from rdsrebin._backends.array.spline_fit import LOG_RANGE
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.splines import LEAST_QUADRATURE, on_grid
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.results import SinogramModel
from rdsrebin._types import Array

HEADROOM = 2.0
"""Where nothing was measured the spline runs on unchecked, so it is cut at this times its highest measured value."""


def evaluate(backend: Backend, model: SinogramModel, fitted_grid: SinogramGrid, grid: SinogramGrid) -> Array:
    """Expected events at sensitivity 1 in each bin of a grid within the fitted extent; float32 on the device.

    A bin is the mean of as many points as the model resolves in it. For degree 1 that is one point for each knot,
    since the value at a knot is already a mean over its neighbourhood.
    """
    ndim = model.coefficients.ndim
    low, high = fitted_grid.z_range_mm or (0.0, 1.0)
    z_range = grid.z_range_mm or (low, high)
    starts = [(z_range[0] - low) / (high - low), -0.5 / grid.angles, (1 - grid.radius_mm / fitted_grid.radius_mm) / 2]
    lengths = [(z_range[1] - z_range[0]) / (high - low), 1.0, grid.radius_mm / fitted_grid.radius_mm]
    sizes = [grid.slices, grid.angles, grid.bins]
    resolved = np.array(model.coefficients.shape) * LEAST_QUADRATURE[model.degree]
    if model.guide is not None:
        resolved = np.maximum(resolved, model.guide.shape)

    positions = []
    for start, length, size, detail in zip(starts[-ndim:], lengths[-ndim:], sizes[-ndim:], resolved, strict=True):
        points = max(math.ceil(detail * length / size - 1e-6), 1)
        positions.append([start + (np.arange(size) + (k + 0.5) / points) * (length / size) for k in range(points)])
    guide = None if model.guide is None else backend.to_device(model.guide, np.float32)
    model = replace(model, coefficients=backend.to_device(model.coefficients, np.float32), guide=guide)
    total = sum(density(backend, model, fitted_grid, along) for along in product(*positions))
    knots_in_a_bin = model.coefficients.size * math.prod(lengths) / math.prod(sizes)
    mean = total * np.float32(model.scale * knots_in_a_bin / math.prod(map(len, positions)))
    return backend.xp.broadcast_to(mean.reshape(-1, *sizes[1:]), sizes).copy().reshape(grid.shape)


def density(backend: Backend, model: SinogramModel, fitted_grid: SinogramGrid, positions: tuple[Array, ...]) -> Array:
    """The model before its `scale`, on a product of positions in the unit cube. Its arrays are on the device."""
    xp = backend.xp
    mesh: Mesh = fitted_grid.mesh(model.boundary)
    spline = on_grid(backend, model.coefficients, mesh.resized(model.coefficients.shape), model.degree, positions)
    values = xp.exp(xp.clip(spline, *LOG_RANGE))
    if model.guide is not None:
        values *= on_grid(backend, model.guide, mesh.resized(model.guide.shape), 1, positions)
    return xp.minimum(values, np.float32(model.ceiling), out=values)
