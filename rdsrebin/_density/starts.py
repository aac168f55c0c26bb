"""First guesses at the coefficients."""

import math

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import interpolation
from rdsrebin._types import Array

_EVENTS_IN_A_CELL = 40


def coarsened(mesh: Mesh, cells: float, least: int = 1) -> Mesh:
    """The mesh with every axis shrunk by one factor to about this many cells, but none below `least` points."""
    shape = list(mesh.shape)
    while math.prod(shape) > max(cells, 1) and max(shape) > least:
        shape = [
            max(math.ceil(size / 1.25 - 0.5), min(size, least)) if size > 2 else min(size, least) for size in shape
        ]
    return mesh.resized(shape)


def from_counts(backend: Backend, observed: Observed, knots: Mesh, cells: float | None = None) -> Array:
    """The log of counts over sensitivity, on so many cells, or on a mesh coarse enough for that to be stable."""
    xp, stable = backend.xp, min(observed.total / observed.event_weight / _EVENTS_IN_A_CELL, knots.size / 4)
    mesh = coarsened(knots, cells or stable, least=2)
    coarse = observed.pooled().on(backend, mesh)
    level = max(observed.total, 1e-12) / float(coarse.sensitivity.sum(dtype=np.float64))
    prior = 0.1 * observed.event_weight  # a tenth of an event, at the mean level
    trues = xp.maximum(coarse.trues, 0)
    return from_coefficients(backend, xp.log((trues + prior) / (coarse.sensitivity + prior / level)), mesh, knots)


def from_each_node(backend: Backend, observed: Observed) -> Array:
    """For knots on the nodes and a penalty too light to smooth: each node's own ratio, where it has events."""
    xp, mesh, prior = backend.xp, observed.mesh, np.float32(0.05 * observed.event_weight)
    across_gaps = Regrid(backend, [(k, Taps.filter(mesh.axes[k], np.array([1, 2, 3, 2, 1]) / 9)) for k in (-2, -1)])
    guess, own = from_counts(backend, observed, mesh), (xp.maximum(observed.trues, 0), observed.sensitivity)
    for trues, sensitivity in (map(across_gaps, own), own):
        guess = guess + xp.log((trues + prior) / (sensitivity * xp.exp(guess) + prior))
    return guess


def from_coefficients(backend: Backend, coefficients: Array, old: Mesh, new: Mesh) -> Array:
    """The same density on other knots."""
    return interpolation(backend, old, new)(coefficients) + math.log(old.size / new.size)
