"""A family of images from one set of events, and the terms by which they can be adjusted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid, smooth_along_z
from rdsrebin._recon.direct import active_width, merged_for, trues_of
from rdsrebin._recon.projections import Projections
from rdsrebin._recon.solver import PoissonTv, typical
from rdsrebin._recon.tv import weight_for_planes
from rdsrebin._types import Array

_PASSES = 7
"""Over the views, in each stage."""
_SEARCH_PIXELS = 11.0
"""Across the activity, times the seventh root of the events in a slice: a rule fitted to phantoms."""
_LEAST_BREADTH = 0.6
"""Of the image's width. It bounds the cost where scatter spreads far around a small body."""
_LEAST_WEIGHT = 0.25
_LEVELS = 12
_BLURS = (0.9, 2.0, 4.0)
"""In pixels."""


def plan_pilot(
    backend: Backend, observed: Observed, extent: SinogramGrid, tv_weight: float | None, monitor: Monitor
) -> tuple[ImageGrid, float]:
    """The pilot's pixels, and its weight of total variation unless that is given.

    The weight is chosen on coarse pixels. The lower it is, the more detail the events hold, and the finer the pilot.
    """
    radius, width = extent.radius_mm, active_width(backend, observed, extent)
    finest = radius / observed.mesh.shape[-1]
    slices = backend.xp.maximum(trues_of(observed).sum(axis=(1, 2)), 0)
    events = max(float(typical(slices)) / observed.event_weight, 1.0) * min(len(slices), 3)
    breadth = max(2 * radius * _breadth(backend, observed), _LEAST_BREADTH * width)
    pixel = breadth / (_SEARCH_PIXELS * events ** (1 / 7))
    coarse = ImageGrid(1, width + 2 * pixel, len(slices), extent.z_range_mm).rescaled(max(pixel, finest))
    if not (found := tv_weight):
        merged = merged_for(backend, observed, radius, coarse)
        found = max(weight_for_planes(backend, merged, radius, coarse, monitor), _LEAST_WEIGHT)
    grid = coarse.rescaled(max(pixel / 1.45 * float(np.clip(found, _LEAST_WEIGHT, 2)) ** 0.2, finest))
    return grid, found * math.sqrt(coarse.pixel_mm / grid.pixel_mm) if tv_weight is None else tv_weight


def _breadth(backend: Backend, observed: Observed) -> float:
    """The share of a view that the activity fills: small for point sources, however far apart they lie."""
    trues = trues_of(observed)
    mesh = replace(observed.mesh, axes=observed.mesh.axes[-2:])
    summed = Observed(mesh, trues.sum(axis=0)[None], observed.sensitivity.reshape(trues.shape).sum(axis=0))
    views = summed.on(backend, mesh.resized((min(mesh.shape[0], 12), min(mesh.shape[1], 96))))
    f = backend.xp.maximum(views.counts, 0) / (views.sensitivity + np.float32(0.05) * views.sensitivity.max())
    return float(f.mean() / typical(f))


@dataclass(frozen=True)
class Pilot:
    """Images (z, x, y) in events for each voxel, from the stages of one reconstruction."""

    grid: ImageGrid
    stiff: Array
    """With total variation at twice the weight."""
    plain: Array
    """At the weight."""
    directed: Array
    """Eased across its edges, but not along them. This suits thin and folded structures."""
    sharp: Array
    """Eased at its edges twice more. This suits flat regions."""
    mean: Array
    """Of the three eased stages."""
    wanted: Array
    """The change that the events alone would make to the last stage."""

    STAGES: ClassVar = 5

    @classmethod
    def of(
        cls,
        backend: Backend,
        projections: Projections,
        tv_weight: float,
        passes: int = _PASSES,
        after_stage: Callable[[], None] = lambda: None,
    ) -> "Pilot":
        solver = PoissonTv(backend, projections)

        def stage(factor: float) -> Array:
            image = solver.iterate(factor * tv_weight, passes)
            after_stage()
            return image

        stiff, plain = stage(2), stage(1)
        solver.ease_edges(threshold=0.2, blur=0.9, coherence=2.0)
        directed = stage(3)
        solver.ease_edges(threshold=0.5, blur=0.7)
        between = stage(2)
        solver.ease_edges(threshold=0.3, blur=0.7)
        sharp = stage(3)
        return cls(
            solver.grid, stiff, plain, directed, sharp, (directed + between + sharp) / 3, solver.likelihood_step()
        )

    def adjusted(self, backend: Backend, amounts: Iterator[np.float32]) -> Array:
        """The mean plus an amount of each of the `terms`."""
        return sum((next(amounts) * term for _, term in self.terms(backend)), self.mean)

    def terms(self, backend: Backend) -> Iterator[tuple[str, Array]]:
        """Images that may be added to the mean in any amount, each with the name of its kind."""
        xp, mean = backend.xp, self.mean
        for stage in (self.stiff, self.plain, self.directed, self.sharp):
            yield "stage", stage - mean
        blurs = [self.grid.smooth(backend, mean, sigma) - mean for sigma in _BLURS]
        for blur in blurs:
            yield "blur", blur
        if len(mean) > 1:
            yield "blur", smooth_along_z(backend, mean, 0.7) - mean

        level = typical(mean)
        for sigma in (1.0, 2.0, 4.0, 8.0):
            yield "residual", mean / level * self.grid.smooth(backend, self.wanted, sigma)

        brightness = xp.minimum(mean / (2 * level), 1)

        def bands(count: int) -> Iterator[Array]:
            return (xp.maximum(1 - abs(count * brightness - knot), 0) for knot in range(1, count + 1))

        # Together these make any curve from the image's values to new ones, which undoes shrinkage and flattens noise.
        for band in bands(_LEVELS):
            yield "level", level * band
        for band in bands(3):
            for change in (*blurs[:2], self.directed - self.sharp, self.plain - mean):
                yield "by level", band * change
