"""The distance-driven projector (De Man and Basu, 2004) and its exact adjoint.

Seen from angle θ, a pixel of width p is a box of width p · max(|cos θ|, |sin θ|) around its centre's s. The boxes of
a row of pixels then tile the s axis, so a flat image has flat views at any ratio of pixel to bin. A bin takes the
share of each pixel that overlaps it.
"""

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array

_BLOCK = 1 << 20
"""Pixel-view pairs that are worked on at a time."""


def inscribed_disc(size: int) -> Array:
    """(size, size) on the host: True for the pixels whose centres lie in the circle that touches the image's sides."""
    squares = (np.arange(size, dtype=np.float32) - (size - 1) / 2) ** 2
    return squares[:, None] <= (size / 2) ** 2 - squares


class Projector:
    """Maps images (n, x, y) to views (n, θ, s) and back, in float32 on the back end's device.

    Images and views are both centred on the origin, and only the inscribed disc of an image is seen. Values are
    amounts, not densities: each view sums to its image, less what falls beyond the last bin.

    Args:
        theta: the views' angles in radians, on the host; any number of them, in any order.
        bins: bins in a view.
        size: pixels along a side of the image.
        pixel: the width of a pixel, in bins.
    """

    def __init__(self, backend: Backend, theta: Array, bins: int, size: int, pixel: float) -> None:
        self.backend, self.views, self.bins, self.size = backend, len(theta), bins, size
        self._pixels = backend.to_device(np.flatnonzero(inscribed_disc(size)))
        self._x, self._y = (pixel * (i - (size - 1) / 2) for i in (self._pixels // size, self._pixels % size))
        width = pixel * np.maximum(abs(np.cos(theta)), abs(np.sin(theta)))
        self._cos, self._sin, self._width = (
            backend.to_device(a[:, None]) for a in (np.cos(theta), np.sin(theta), width)
        )
        self._reach = int(np.ceil(pixel)) + 1
        step = max(1, _BLOCK // (len(self._pixels) * self._reach))
        self._blocks = [slice(start, min(start + step, self.views)) for start in range(0, self.views, step)]

    def forward(self, images: Array) -> Array:
        xp = self.backend.xp
        values = images.reshape(len(images), -1)[:, self._pixels]
        views = xp.empty((len(images), self.views, self.bins), np.float32)
        for block in self._blocks:
            index, share = self._overlaps(block)
            length = (block.stop - block.start) * self.bins
            for n in range(len(images)):
                views[n, block] = xp.bincount(index.ravel(), (share * values[n]).ravel(), length).reshape(-1, self.bins)
        return views

    def adjoint(self, views: Array) -> Array:
        xp = self.backend.xp
        values = xp.zeros((len(views), len(self._pixels)))
        for block in self._blocks:
            index, share = self._overlaps(block)
            for n in range(len(views)):
                values[n] += (share * views[n, block].ravel()[index]).sum(axis=(0, 1))
        images = xp.zeros((len(views), self.size**2), np.float32)
        images[:, self._pixels] = values
        return images.reshape(-1, self.size, self.size)

    def _overlaps(self, block: slice) -> tuple[Array, Array]:
        """(reach, views, pixels): the flat index of each bin that a pixel may touch, and the pixel's share in it."""
        xp, width = self.backend.xp, self._width[block]
        left = self._x * self._cos[block] + self._y * self._sin[block] + (self.bins - width) / 2
        edge = xp.floor(left) + xp.arange(self._reach)[:, None, None]
        overlap = xp.maximum(xp.minimum(left + width, edge + 1) - xp.maximum(left, edge), 0)
        share = overlap / width * ((edge >= 0) & (edge < self.bins))
        index = xp.clip(edge, 0, self.bins - 1).astype(np.int64) + self.bins * xp.arange(len(width))[:, None]
        return index, share
