"""The first step of projecting along oblique LORs: each slice is summed along the view's direction within short slabs.

    out[view, slab, z, bin] = Σ image[z, x, y] · share(x, y, view, bin),   over the pixels whose centres lie in the slab

With s = x cos θ + y sin θ across the LORs and l = y cos θ − x sin θ along them, the slabs cut the image's disc into
equal stretches of l. A bin is one pixel wide, and `share` is that of the distance-driven `projection.py`. An oblique
LOR, or a stretch of it that time of flight picks, is then a weighted sum over (slab, z), alike for all views and bins.
"""

import numpy as np

from rdsrebin._backends.array.projection import inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array

NUDGE = 1e-3
"""In slabs. It keeps the pixels that symmetry puts on a slab's edge on the same side in any arithmetic."""


class Slabs:
    """Maps an image (z, x, y) to (views, slabs, z, bins) and back, in float32 on the back end's device.

    Only the inscribed disc of the image is seen, and what falls beyond the last bin is lost.

    Args:
        theta: the views' angles in radians, on the host.
        size: pixels along a side of the image.
    """

    def __init__(self, backend: Backend, theta: Array, bins: int, size: int, slabs: int) -> None:
        self.backend, self.views, self.bins, self.size, self.slabs = backend, len(theta), bins, size, slabs
        self.directions = np.stack([np.cos(theta), np.sin(theta)]).astype(np.float32)

    def forward(self, image: Array) -> Array:
        xp, cells = self.backend.xp, self.slabs * self.bins
        out = xp.empty((self.views, self.slabs, len(image), self.bins), np.float32)
        for view in range(self.views):
            index, share = self._overlaps(view)
            for z in range(len(image)):
                sums = xp.bincount(index.ravel(), (share * image[z]).ravel(), cells)
                out[view, :, z] = sums.reshape(self.slabs, self.bins)
        return out

    def adjoint(self, values: Array) -> Array:
        image = self.backend.xp.zeros((values.shape[2], self.size, self.size), np.float32)
        for view in range(self.views):
            index, share = self._overlaps(view)
            for z in range(len(image)):
                image[z] += (share * values[view, :, z].ravel()[index]).sum(axis=0)
        return image

    def _overlaps(self, view: int) -> tuple[Array, Array]:
        """(2, x, y): the flat (slab, bin) of the two bins that a pixel may touch, and its share in each."""
        centres = np.arange(self.size) - (self.size - 1) / 2
        (cos, sin), x, y = self.directions[:, view].astype(float), centres[:, None], centres
        width = max(abs(cos), abs(sin))
        left = x * cos + y * sin + (self.bins - width) / 2
        edge = np.floor(left) + np.arange(2)[:, None, None]
        overlap = np.maximum(np.minimum(left + width, edge + 1) - np.maximum(left, edge), 0)
        share = overlap / width * ((edge >= 0) & (edge < self.bins) & inscribed_disc(self.size))
        slab = np.clip(np.floor(((y * cos - x * sin) / self.size + 0.5) * self.slabs + NUDGE), 0, self.slabs - 1)
        index = slab * self.bins + np.clip(edge, 0, self.bins - 1)
        return self.backend.to_device(index, np.int64), self.backend.to_device(share, np.float32)
