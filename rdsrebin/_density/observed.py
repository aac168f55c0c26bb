"""Events as the fit sees them: counts on a mesh of nodes, split into folds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Problem
from rdsrebin._density.splines import Spline, interpolation, sampling_at_centres
from rdsrebin._types import Array

FOLDS = 4
"""How many folds the events are split into when something is to be chosen on held-out events."""


@dataclass(frozen=True)
class Observed:
    """E[counts] = sensitivity · f + background, where f is in events for each cell of the mesh at sensitivity 1.

    Arrays are float32 on the device.
    """

    mesh: Mesh
    folds: Array
    """(folds, *shape): each event shared between its nearest nodes, in one fold that was drawn at random."""
    sensitivity: Array
    """Shared between the nodes in the same way."""
    background: Array | None = None
    event_weight: float = 1.0
    """What one independent event adds to the counts: their variance over their mean."""

    @cached_property
    def counts(self) -> Array:
        return self.folds[0] if len(self.folds) == 1 else self.folds.sum(axis=0)

    @cached_property
    def total(self) -> float:
        return float(self.counts.sum(dtype=np.float64))

    @property
    def trues(self) -> Array:
        """The counts less the background: unbiased, and so negative in places."""
        return self.counts if self.background is None else self.counts - self.background

    def pairs(self) -> Array:
        """An estimate of the squared mean of the counts. Two folds keep an event from counting itself."""
        return self.folds[0] * self.folds[-1] * np.float32(len(self.folds) ** 2)

    def crowding(self) -> float:
        """The events expected at a node, averaged over the events."""
        pairs = float(self.folds[0].ravel() @ self.folds[-1].ravel()) * len(self.folds) ** 2
        return pairs / max(self.total, 1e-300) / self.event_weight

    def rescaled(self, unit: float, peak: float) -> "Observed":
        """Counts in units of `unit` and sensitivities in those of `peak`, so that f is in units of `unit / peak`."""
        background = None if self.background is None else self.background / unit
        return Observed(self.mesh, self.folds / unit, self.sensitivity / peak, background, self.event_weight / unit)

    def pooled(self) -> "Observed":
        """The same events in one fold."""
        return replace(self, folds=self.counts[None])

    def training(self, fold: int) -> "Observed":
        """All but one fold. Sensitivity and background shrink with the counts, so f keeps its scale."""
        others = sum(self.folds[k] for k in range(len(self.folds)) if k != fold)
        return self._share(others, 1 - 1 / len(self.folds))

    def held_out(self, fold: int) -> "Observed":
        """One fold, with f at its scale as in `training`."""
        return self._share(self.folds[fold], 1 / len(self.folds))

    def _share(self, counts: Array, share: float) -> "Observed":
        background = None if self.background is None else share * self.background
        return replace(self, folds=counts[None], sensitivity=share * self.sensitivity, background=background)

    def on(self, backend: Backend, mesh: Mesh, degree: int = 1) -> "Observed":
        """The same events on a mesh that is no finer, shared out by B-splines of this degree."""
        if mesh == self.mesh:
            return self
        share = interpolation(backend, mesh, self.mesh, degree).transposed()
        background = None if self.background is None else share(self.background)
        sensitivity = share(self.sensitivity) * (mesh.size / self.mesh.size)
        return replace(self, mesh=mesh, folds=share(self.folds), sensitivity=sensitivity, background=background)

    def slab(self, start: int, stop: int) -> "Observed":
        """A stretch of the first axis."""
        return self.part(slice(start, stop))

    def trimmed(self, ends: int) -> "Observed":
        """Without this many nodes at each end of the last axis."""
        return self.part(..., slice(ends, self.mesh.shape[-1] - ends))

    def part(self, *index: Any) -> "Observed":
        """The nodes that an index picks, as a mesh of their own."""
        sensitivity, folds = self.sensitivity[index].copy(), self.folds[(slice(None), *index)].copy()
        background = None if self.background is None else self.background[index].copy()
        return Observed(self.mesh.resized(sensitivity.shape), folds, sensitivity, background, self.event_weight)

    def busiest(self, backend: Backend, planes: int) -> "Observed":
        """The slab of this many planes of a volume that is centred on the most events; anything else, whole."""
        first = self.mesh.axes[0]
        if self.mesh.ndim < 3 or planes >= first.size or first.boundary != "constant":
            return self
        profile = backend.to_host(self.counts.reshape(first.size, -1).sum(axis=1, dtype=np.float64))
        start = int(np.convolve(profile, np.hanning(planes + 2)[1:-1], "valid").argmax())
        return self.slab(start, start + planes)

    def problem(self, backend: Backend, spline: Spline) -> Problem:
        """The fit of a spline whose exponential is in events for each knot cell."""
        here = self.pooled().on(backend, spline.nodes, min(spline.degree, 1))
        axes = spline.knots.axes
        basis = tuple(sampling_at_centres(axis, spline.degree, axis.size * spline.quadrature) for axis in axes)
        weight = (
            here.sensitivity if spline.quadrature == 1 else here.sensitivity / math.pow(spline.quadrature, len(axes))
        )
        return Problem(spline.knots, basis, spline.filters, here.counts, weight, here.background)
