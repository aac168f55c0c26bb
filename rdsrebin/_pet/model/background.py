"""Randoms and scatter as an additive mean on the nodes."""

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.splines import interpolation
from rdsrebin._density.starts import coarsened
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.sensitivity import node_sensitivity
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._types import Array

_DELAYEDS_IN_A_CELL = 1000
"""Smoothing to this many leaves about 2% of noise."""


def from_delayeds(backend: Backend, delayeds: Array, detection: Array, mesh: Mesh, events: float) -> Array:
    """The mean of the randoms: the detectors' pattern, times a smooth level that follows the `events` delayeds.

    Along z it gets cells of its own first. Randoms fall off towards the scanner's ends faster than a coarse level
    can follow, where `detection` does not do so itself.
    """
    if mesh.ndim == 3:
        heights = int(np.clip(events / _DELAYEDS_IN_A_CELL, 2, max(mesh.shape[0] / 2, 2)))
        detection = _scaled(backend, delayeds, detection, mesh, mesh.resized((heights, 1, 1)))
    return _patterned(backend, delayeds, detection, mesh, min(events / _DELAYEDS_IN_A_CELL, mesh.size / 16))


def from_bins(
    backend: Backend, expected: Array, grid: SinogramGrid, detection: Array, mesh: Mesh, on_lattice: bool
) -> Array:
    """The mean on the nodes, from expected events in (z, θ, s) bins over the grid's extent."""
    density = SensitivityMap(expected, grid.radius_mm, grid.z_range_mm)
    shared = node_sensitivity(backend, density, grid, mesh, 1) * (expected.size / mesh.size)
    if on_lattice:  # the events can only be on its lines, wherever the bins' edges lie
        return _patterned(backend, shared, detection, mesh, min(expected.size, mesh.size) / 2**mesh.ndim)
    return shared * (detection > 0)


def _patterned(backend: Backend, counts: Array, detection: Array, mesh: Mesh, cells: float) -> Array:
    """`detection` times the ratio of counts to it on about this many cells. The total stays the same."""
    return _scaled(backend, counts, detection, mesh, coarsened(mesh, cells))


def _scaled(backend: Backend, counts: Array, detection: Array, mesh: Mesh, coarse: Mesh) -> Array:
    spread = interpolation(backend, coarse, mesh)
    gather = spread.transposed()
    return detection * spread(gather(counts) / backend.xp.maximum(gather(detection), np.float32(1e-30)))
