"""The pixels of an iterative reconstruction, and how far out they are needed."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._types import Array

_STRAY_SHARE = 2e-4
"""The share of the events that may lie on lines beyond a cropped canvas."""


@dataclass(frozen=True)
class Canvas:
    """A stack of square images around the scanner's axis. Lengths are shares of the sinogram's width."""

    size: int
    """Pixels along a side."""
    pixel: float
    length: float = 1.0
    """Of the whole stack, along z."""
    first_angle: float = 0.0
    """θ of the sinogram's first row."""

    def axial(self, slices: int) -> float:
        """A pixel's width over a slice's thickness."""
        return self.pixel * slices / self.length

    def theta(self, angles: int) -> Array:
        return self.first_angle + np.arange(angles) * (np.pi / angles)

    def projector(self, backend: Backend, theta: Array, bins: int) -> Projector:
        return backend.tuned(Projector)(backend, theta, bins, self.size, self.pixel * bins)

    def cropped(self, width: float) -> "Canvas":
        """The same pixels, less the rings that are not needed to cover this width."""
        return replace(self, size=self.size - 2 * max(0, int((self.size - max(width / self.pixel + 4, 8)) / 2)))

    def rescaled(self, pixel: float) -> "Canvas":
        """At least the same extent in other pixels."""
        return replace(self, size=max(2 * math.ceil(self.size * self.pixel / pixel / 2), 4), pixel=pixel)

    def resampled(self, backend: Backend, images: Array, slices: int, size: int) -> Array:
        """Events in each voxel (z, x, y), shared out among other voxels that span the sinogram's whole width."""
        across = backend.to_device(_overlaps(self.size, self.pixel * size, size))
        images = across @ images @ across.T
        if slices == len(images):
            return images
        return backend.xp.tensordot(backend.to_device(_overlaps(len(images), slices / len(images), slices)), images, 1)

    def smooth(self, backend: Backend, images: Array, sigma: float) -> Array:
        """Images (z, x, y) blurred by a Gaussian whose width is in pixels, and as wide in space along z."""
        across, along = (backend.to_device(_gaussian(n, sigma)) for n in images.shape[1:])
        return self.smooth_along_z(backend, across @ images @ along.T, sigma * self.axial(len(images)))

    @staticmethod
    def smooth_along_z(backend: Backend, images: Array, slices: float) -> Array:
        if len(images) == 1:
            return images
        return (backend.to_device(_gaussian(len(images), slices)) @ images.reshape(len(images), -1)).reshape(
            images.shape
        )


@lru_cache(maxsize=32)
def _gaussian(size: int, sigma: float) -> Array:
    distance = (np.arange(size)[:, None] - np.arange(size)) / sigma
    matrix = np.exp(-(np.minimum(abs(distance), 5) ** 2) / 2) * (abs(distance) < 4)
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)


def _overlaps(old: int, width: float, new: int) -> Array:
    """(new, old): the share of each old cell, `width` new ones wide, in each new one. Both rows are centred."""
    left, edge = (np.arange(old) - old / 2) * width, np.arange(new)[:, None] - new / 2
    overlap = np.minimum(left + width, edge + 1) - np.maximum(left, edge)
    return (overlap / width * (overlap > 1e-9)).astype(np.float32)


def trues_of(observed: Observed) -> Array:
    """The counts less the background, shaped (z, θ, s)."""
    return observed.trues.reshape(-1, *observed.mesh.shape[-2:])


def active_width(backend: Backend, observed: Observed) -> float:
    """The diameter of the circle around the axis that the events come from, as a share of the sinogram's width."""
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
    return min(1.0, 1.05 * (1 - 2 * margin / len(profile)))
