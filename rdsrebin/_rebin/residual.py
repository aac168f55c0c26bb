"""What a fit leaves of the counts, on a mesh that is small enough to examine quickly."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import interpolation
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array

_MOST_NODES = 3 << 19
_MOST_ALONG = 360
"""Nodes along θ or s."""
_FEW = np.float32(1e-3)
"""Counts that a bin is taken to expect at least."""


@dataclass(frozen=True)
class Residual:
    """E[counts] = sensitivity · truth + background, and `mean` is that for the fit.

    Arrays are float32 (z, θ, s) on the device, over the bins of `grid`. Counts are in units of one event's weight,
    so that their variance is their mean, and the sensitivity is at most 1.
    """

    grid: SinogramGrid
    fit: Array
    sensitivity: Array
    mean: Array
    excess: Array
    """The counts less `mean`."""
    unit: float
    """What takes `fit` back to events in a bin at sensitivity 1."""

    @classmethod
    def of(cls, backend: Backend, observed: Observed, f: Array, grid: SinogramGrid) -> "Residual":
        """`f` is that of `observed`, whose mesh spans `grid`."""
        nodes = observed.mesh
        mesh = nodes.resized(_examined_shape(grid.resized(np.minimum(nodes.shape, grid.shape).tolist())))
        share = interpolation(backend, mesh, nodes).transposed()

        def shared(values: Array, factor: float) -> Array:
            return (share(values) * np.float32(factor)).reshape(-1, *mesh.shape[-2:])

        peak, weight = float(observed.sensitivity.max()), observed.event_weight
        mean = observed.sensitivity * f
        if observed.background is not None:
            mean += observed.background
        mean, sensitivity = shared(mean, 1 / weight), shared(observed.sensitivity, mesh.size / nodes.size / peak)
        excess = shared(observed.counts, 1 / weight) - mean
        return cls(grid.resized(mesh.shape), shared(f, peak / weight), sensitivity, mean, excess, weight / peak)

    def less(self, addition: Array) -> "Residual":
        """That of the fit with these events added to each bin."""
        more = addition.reshape(self.fit.shape) / np.float32(self.unit)
        seen = self.sensitivity * more
        return replace(self, fit=self.fit + more, mean=self.mean + seen, excess=self.excess - seen)


def leverage(backend: Backend, mean: Array, sensitivity: Array) -> Array:
    """`leverage · excess` is the residual at sensitivity 1, times the weight `leverage · sensitivity`.

    That weight is 1 / (v + v₀), for a bin's variance v and that of a typical line through the body, v₀. Gaps and
    lines through a hot organ then count little, and empty lines do not count without bound. Units are a `Residual`'s.
    """
    some = backend.to_device(np.random.default_rng(0).integers(mean.size, size=min(mean.size, 10_000)))
    counts, seen = (backend.to_host(values.ravel()[some]).astype(float) for values in (mean, sensitivity))
    variance = counts / np.maximum(seen, 1e-9) ** 2
    order = np.argsort(variance)
    say = np.cumsum(np.sqrt(np.maximum(counts * seen, 0))[order])
    typical = np.float32(variance[order[np.searchsorted(say, say[-1] / 2)]])
    return sensitivity / (mean + typical * sensitivity**2 + _FEW)


def _examined_shape(grid: SinogramGrid) -> tuple[int, ...]:
    """The finest steps are doubled until the mesh is small. One along θ is measured at half the radius."""
    shape = list(grid.shape)
    lengths = [(grid.slice_thickness_mm or 0) * grid.slices, np.pi / 2 * grid.radius_mm, 2 * grid.radius_mm][
        -len(shape) :
    ]
    for axis in (-2, -1):
        while shape[axis] > _MOST_ALONG:
            shape[axis] = math.ceil(shape[axis] / 2)
    while math.prod(shape) > _MOST_NODES:
        finest = min((k for k, size in enumerate(shape) if size > 3), key=lambda k: lengths[k] / shape[k])
        shape[finest] = math.ceil(shape[finest] / 2)
    return tuple(shape)
