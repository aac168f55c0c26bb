"""The voxels of an image, in mm."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


@dataclass(frozen=True)
class ImageGrid:
    """A stack of square images around the scanner's axis. Arrays on it are (z, x, y), in events for each voxel."""

    size: int
    """Pixels along a side."""
    pixel_mm: float
    slices: int = 1
    z_range_mm: tuple[float, float] | None = None
    """The outer edges of the first and last slice. None for one slice that takes any z."""

    @classmethod
    def over(cls, grid: SinogramGrid, size: int | None = None) -> "ImageGrid":
        """As wide as a sinogram and with its slices; by default with a pixel for each bin."""
        size = size or grid.bins
        return cls(size, 2 * grid.radius_mm / size, grid.slices, grid.z_range_mm)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.slices, self.size, self.size

    @property
    def width_mm(self) -> float:
        return self.size * self.pixel_mm

    @property
    def thickness_mm(self) -> float:
        """Of a slice; that of a pixel where there is no z range."""
        return (self.z_range_mm[1] - self.z_range_mm[0]) / self.slices if self.z_range_mm else self.pixel_mm

    @property
    def flatness(self) -> float:
        """A pixel's width over a slice's thickness."""
        return self.pixel_mm / self.thickness_mm

    @property
    def edges_mm(self) -> tuple[Array, Array]:
        """Of the slices, and of the pixels along x and along y alike."""
        low, high = self.z_range_mm or (0.0, 1.0)
        return np.linspace(low, high, self.slices + 1), (np.arange(self.size + 1) - self.size / 2) * self.pixel_mm

    def cropped(self, width_mm: float) -> "ImageGrid":
        """The same pixels, less the rings that are not needed to cover this width."""
        return replace(self, size=self.size - 2 * max(0, int((self.size - max(width_mm / self.pixel_mm + 4, 8)) / 2)))

    def rescaled(self, pixel_mm: float) -> "ImageGrid":
        """At least the same width in other pixels."""
        return replace(self, size=max(2 * math.ceil(self.width_mm / pixel_mm / 2), 4), pixel_mm=pixel_mm)

    def resampled(
        self, backend: Backend, image: Array, target: "ImageGrid", smoothly: bool = False, signed: bool = False
    ) -> Array:
        """The events of an image, shared out among the voxels of another grid.

        Args:
            smoothly: take the image to slope within its voxels, so that finer ones do not show their steps.
            signed: keep the negative values that this can make.
        """
        pairs = zip(self.edges_mm, target.edges_mm, strict=True)
        along, across = ((sloping_overlaps if smoothly else overlaps)(old, new) for old, new in pairs)
        across = backend.to_device(across)
        image = across @ image @ across.T
        if (self.slices, self.z_range_mm) != (target.slices, target.z_range_mm):
            image = backend.xp.tensordot(backend.to_device(along), image, 1)
        return backend.xp.maximum(image, 0) if smoothly and not signed else image

    def smooth(self, backend: Backend, images: Array, sigma: float) -> Array:
        """Images (z, x, y) blurred by a Gaussian whose width is in pixels, and as wide in space along z."""
        across, along = (backend.to_device(gaussian(n, sigma)) for n in images.shape[1:])
        return smooth_along_z(backend, across @ images @ along.T, sigma * self.flatness)


def smooth_along_z(backend: Backend, values: Array, slices: float) -> Array:
    """Blurred along the first axis by a Gaussian of this standard deviation."""
    if len(values) == 1:
        return values
    return (backend.to_device(gaussian(len(values), slices)) @ values.reshape(len(values), -1)).reshape(values.shape)


@lru_cache(maxsize=64)
def gaussian(size: int, sigma: float) -> Array:
    """float32 (size, size) on the host: a blur whose rows each sum to 1."""
    distance = (np.arange(size)[:, None] - np.arange(size)) / max(sigma, 1e-3)
    matrix = np.exp(-(np.minimum(abs(distance), 5) ** 2) / 2) * (abs(distance) < 4)
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)


def overlaps(old: Array, new: Array) -> Array:
    """float32 (new cells, old cells): the share of each old cell in each new one, from their ascending edges."""
    share = np.diff(np.clip((new[:, None] - old[:-1]) / np.diff(old), 0, 1), axis=0)
    return (share * (share > 1e-9)).astype(np.float32)


def sloping_overlaps(old: Array, new: Array) -> Array:
    """`overlaps` for a function that keeps each old cell's sum, but slopes there as its two neighbours do."""
    within = np.clip((new[:, None] - old[:-1]) / np.diff(old), 0, 1)
    moment, slope = np.diff(within * (within - 1) / 2, axis=0), np.zeros((len(old) - 1,) * 2)
    slope[1:-1] = (np.eye(len(slope), k=1) - np.eye(len(slope), k=-1))[1:-1] / 2
    return (overlaps(old, new) + moment @ slope).astype(np.float32)
