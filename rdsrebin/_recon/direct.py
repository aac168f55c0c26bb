"""Counts on the nodes of a sinogram as `Projections`: each slice is projected within its own plane."""

import math
from functools import cache, partial

import numpy as np

from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._recon.projections import Projections, Subset
from rdsrebin._types import Array

_SUBSETS = 8
_STRAY_SHARE = 2e-4
"""The share of the events that may lie on LORs beyond a cropped image."""


def direct_projector(backend: Backend, grid: ImageGrid, theta: Array, bins: int, radius_mm: float) -> Projector:
    """Onto views at these angles, each of `bins` over this radius."""
    return backend.tuned(Projector)(backend, theta, bins, grid.size, grid.pixel_mm * bins / (2 * radius_mm))


def direct_projections(
    backend: Backend, observed: Observed, radius_mm: float, grid: ImageGrid, first_angle: float = 0.0
) -> Projections:
    """Interleaved subsets, each (z, views, s), of nodes that span `radius_mm` and the slices of `grid`.

    Views that a symmetry of the square maps to each other stay together, which is fastest.
    """
    angles, bins = observed.mesh.shape[-2:]
    theta = first_angle + np.arange(angles) * (np.pi / angles)
    family = np.unique(abs((theta + np.pi / 4) % (np.pi / 2) - np.pi / 4).round(9), return_inverse=True)[1]
    count = int(np.clip(family.max() // 3, 1, _SUBSETS))

    def subset(rows: Array) -> Subset:
        def taken(field: Array, *leading: int) -> Array:
            return backend.xp.take(field.reshape(*leading, -1, angles, bins), backend.to_device(rows), axis=-2)

        projector = partial(direct_projector, grid=grid, theta=theta[rows], bins=bins, radius_mm=radius_mm)
        background = None if observed.background is None else taken(observed.background)
        folds = taken(observed.folds, len(observed.folds))
        return Subset(cache(projector), folds, taken(observed.sensitivity) / np.float32(angles), background)

    subsets = tuple(subset(np.flatnonzero(family % count == k)) for k in range(count))
    return Projections(grid, subsets, observed.event_weight, 2 * radius_mm / bins / grid.pixel_mm, in_planes=True)


def merged_for(
    backend: Backend, observed: Observed, radius_mm: float, grid: ImageGrid, least: tuple[int, ...] = (1, 1)
) -> Observed:
    """The events on fewer nodes, where they have far more than the image can use; at least `least` over (θ, s)."""
    *slices, angles, bins = observed.mesh.shape
    needed = (max(0.8 * grid.size, least[-2]), max(round(2 * radius_mm / grid.pixel_mm, 9), least[-1]))
    shape = [math.ceil(size / max(size // need, 1)) for size, need in zip((angles, bins), needed, strict=True)]
    return observed.on(backend, observed.mesh.resized((*slices, *shape)))


def trues_of(observed: Observed) -> Array:
    """The counts less the background, shaped (z, θ, s)."""
    return observed.trues.reshape(-1, *observed.mesh.shape[-2:])


def active_width(backend: Backend, observed: Observed, extent: SinogramGrid) -> float:
    """The diameter in mm of the circle around the axis that the events come from."""
    profile = backend.to_host(trues_of(observed).sum(axis=(0, 1), dtype=np.float64))
    seen = backend.to_host(observed.sensitivity.reshape(-1, len(profile)).sum(axis=0))
    beyond = np.cumsum(profile + profile[::-1])[: len(profile) // 2]
    noise = 0.0
    if observed.background is not None:
        randoms = backend.to_host(observed.background.reshape(-1, len(profile)).sum(axis=0, dtype=np.float64))
        noise = 2 * np.sqrt(observed.event_weight * np.cumsum(randoms + randoms[::-1])[: len(beyond)])
    empty = np.flatnonzero(beyond <= _STRAY_SHARE * profile.sum() + noise)
    margin = empty[-1] + 1 if len(empty) else 0
    if margin and not (seen + seen[::-1])[max(margin - 2, 0)] > 0:  # The map ends there, which the activity need not.
        margin = margin // 2
    return 2 * extent.radius_mm * min(1.0, 1.05 * (1 - 2 * margin / len(profile)))
