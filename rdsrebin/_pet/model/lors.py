"""Cells of oblique LORs and time of flight (TOF), and the projector between an image and those cells.

Arrays on the cells are (views, rows, bins). A view is an angle θ and a bin a distance s, one pixel wide. A row is a
slope t, a stretch of l that TOF picks, and a slice for the LOR's height at l = 0; `bore.py` defines these. For an
image x in events for each voxel, cut into the slabs P of `array/oblique.py`, whose middles lie at l_j,

    (A x)[view, (t, b, z), bin] = Σ_j g_b(l_j) · P[view, j, z + t l_j, bin]

P is linear between slices, and g_b(l) is the chance that TOF puts an emission at l in stretch b. The cost is that of
the cells, whatever the number of events. x is first blurred by as much as the crystals and the counting blur the
events, so a fitted image is that of the activity itself.

TOF says where along its LOR an event came from, so its direction matters less. Such an event is turned about that
point onto the nearest view and slope, and these can then be several times coarser.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.oblique import Slabs
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis
from rdsrebin._backends.taps import Taps
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.bore import Bore
from rdsrebin._types import Array

_SLAB_RISE = 2.0
"""In slices: how far the steepest LOR rises across a slab."""
_FINE_RISE = 2.5
"""In slices: how far apart neighbouring slopes may be at the edge of the image, for their attenuation."""
_SLAB_IN_SIGMAS = 0.8
_LEAST_TOF_SHARE = 2e-3
_LEAST_BLUR = 0.03
OWN_BLUR = 0.236
"""The variance across an LOR, in squared pixels, of a pixel, of its shadow and of a bin together, over all views."""
_erf = np.vectorize(math.erf)


@dataclass(frozen=True)
class TofBins:
    """Stretches of l, centred on 0. Lengths are in mm along the LOR's shadow in a slice."""

    count: int
    step_mm: float
    sigma_mm: float
    """Of the position that TOF gives, along the LOR itself."""
    pivot: float
    """An event is turned about this share of its l: 1 for sharp TOF, and less where the body's size says more."""

    @property
    def centres(self) -> Array:
        return (np.arange(self.count) - (self.count - 1) / 2) * self.step_mm


@dataclass(frozen=True)
class Lors:
    image: ImageGrid
    """Its pixels are the bins, and its slices the heights."""
    views: int
    bore: Bore | None = None
    """None where every LOR is taken to lie in the slice of its mid-point."""
    slope_count: int = 1
    slope_step: float = 0.0
    tof: TofBins | None = None
    blur: tuple[float, float] = (0.0, 0.0)
    """Variances along z and across, in squared voxels: what crystals and counting blur by more than A itself does."""

    @property
    def planes(self) -> SinogramGrid:
        """The views, bins and heights as a sinogram."""
        image = self.image
        return SinogramGrid(self.views, image.size, image.width_mm / 2, image.slices, image.z_range_mm)

    @property
    def slopes(self) -> Array:
        return (np.arange(self.slope_count) - (self.slope_count - 1) / 2) * self.slope_step

    @property
    def along(self) -> Array:
        """l in the middle of each TOF stretch; [0] without TOF."""
        return self.tof.centres if self.tof else np.zeros(1)

    @cached_property
    def kept(self) -> Array:
        """bool (slopes, stretches, slices): the rows. Others would leave the detector through its open ends."""
        shape = (self.slope_count, len(self.along), self.image.slices)
        if not self.bore:
            return np.ones(shape, bool)
        (low, high), z = self.bore.z_range_mm, self.planes.z
        shortest = abs(self.bore.ends(np.arange(16) * np.pi / 16, self.planes.s[[0, -1]])).min()
        rise = np.maximum(abs(self.slopes) - self.slope_step / 2, 0)[:, None] * shortest
        rise = rise - self.slope_step / 2 * abs(self.along) - self.image.thickness_mm / 2
        return np.minimum(z - low, high - z) > rise[..., None]

    @cached_property
    def rows(self) -> tuple[Array, ...]:
        """For each row, the index of its slope, stretch and slice."""
        return np.nonzero(self.kept)

    @cached_property
    def row_numbers(self) -> Array:
        """int32, shaped like `kept`; −1 where there is no row."""
        return np.where(self.kept, np.cumsum(self.kept).reshape(self.kept.shape) - 1, -1).astype(np.int32)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.views, len(self.rows[0]), self.image.size

    @property
    def share(self) -> float:
        """The usual entry of A where it is not 0."""
        return self.tof.step_mm / (2 * math.sqrt(math.pi) * self.tof.sigma_mm) if self.tof else 1.0

    @cached_property
    def slabs(self) -> int:
        widths = [self.image.width_mm, *([_SLAB_IN_SIGMAS * self.tof.sigma_mm] if self.tof else [])]
        if self.slope_count > 1:
            widths.append(_SLAB_RISE * self.image.thickness_mm / (self.slope_count * self.slope_step / 2))
        return min(math.ceil(self.image.width_mm / min(widths)), self.image.size)

    @cached_property
    def steeper(self) -> tuple["Lors", Taps]:
        """LORs without TOF whose finer slopes follow the ends of a body, and the sum of their rows in each of ours."""
        rise = self.slope_step * self.image.width_mm / 2 / self.image.thickness_mm
        parts = 2 * math.ceil(rise / _FINE_RISE / 2 - 0.5) + 1
        fine = Lors(self.image, self.views, self.bore, self.slope_count * parts, self.slope_step / parts)
        (slope, stretch, plane), part = (index[:, None] for index in self.rows), np.arange(parts)
        pivot = self.along[stretch] * (self.tof.pivot if self.tof else 0)
        height = plane - (part - parts // 2) * fine.slope_step * pivot / self.image.thickness_mm
        below = np.floor(height).astype(np.int64)[..., None] + (0, 1)
        row = fine.row_numbers[(slope * parts + part)[..., None], 0, np.clip(below, 0, self.image.slices - 1)]
        weight = (1 - abs(height[..., None] - below)) * (row >= 0)
        own = np.arange(len(plane))[:, None, None]
        return fine, Taps.from_entries((len(plane), fine.shape[1]), own, np.maximum(row, 0), False, weight)

    def taps(self, width_mm: float, slabs: int) -> Taps:
        """From (slab, z), for so many slabs across an image of this width, to the rows."""
        along, slices = (np.arange(slabs) + 0.5 - slabs / 2) * (width_mm / slabs), self.image.slices
        slope, stretch, plane = self.rows
        chance = self._tof_shares(along, width_mm / slabs)[slope, stretch]
        row, slab = np.nonzero(chance)
        height = plane[row] + self.slopes[slope[row]] * along[slab] / self.image.thickness_mm
        below = np.floor(height).astype(np.int64)[:, None] + (0, 1)
        weight = chance[row, slab, None] * (1 - abs(height[:, None] - below)) * ((below >= 0) & (below < slices))
        index = slab[:, None] * slices + np.clip(below, 0, slices - 1)
        return Taps.from_entries((len(plane), slabs * slices), row[:, None], index, False, weight * (weight > 1e-6))

    @cached_property
    def own_taps(self) -> Taps:
        return self.taps(self.image.width_mm, self.slabs)

    def _tof_shares(self, along: Array, slab_mm: float) -> Array:
        """g as (slopes, stretches, slabs). A slab's own width already blurs, so the Gaussian is narrower by that."""
        if not self.tof:
            return np.ones((self.slope_count, 1, len(along)))
        variance = self.tof.sigma_mm**2 / (1 + self.slopes**2)
        sigma = np.sqrt(np.maximum(variance - slab_mm**2 / 12, variance / 4))[:, None, None]
        edges = (np.arange(self.tof.count + 1)[:, None] - self.tof.count / 2) * self.tof.step_mm
        shares = np.diff(_erf((edges - along) / sigma / math.sqrt(2)), axis=1) / 2
        return shares * (shares > _LEAST_TOF_SHARE)


@lru_cache(maxsize=16)
def _blurring(size: int, variance: float) -> Taps:
    """A symmetric filter of this variance."""
    kernel, steps = np.ones(1), math.ceil(variance / 0.4) if variance > _LEAST_BLUR else 0
    for _ in range(steps):
        kernel = np.convolve(kernel, np.array([0, 1, 0]) + variance / steps * np.array([0.5, -1, 0.5]))
    return Taps.filter(Axis(size, "constant"), kernel.tolist())


class ObliqueProjector:
    """A for some of the views, and its exact adjoint. `size` is that of another image than the LORs' own."""

    def __init__(self, backend: Backend, lors: Lors, views: Array, size: int | None = None) -> None:
        own = lors.image
        slabs = math.ceil(lors.slabs * size / own.size) if size else lors.slabs
        self.slabs = backend.tuned(Slabs)(backend, lors.planes.theta[views], own.size, size or own.size, slabs)
        self._rows = Regrid(backend, [(-2, lors.taps(size * own.pixel_mm, slabs) if size else lors.own_taps)])
        along, across = (0.0, 0.0) if size else lors.blur
        variances = zip(own.shape, (along, across, across), strict=True)
        self._blur = Regrid(backend, enumerate((_blurring(*axis) for axis in variances), -3))
        self._shape = (len(views), slabs, own.slices, own.size)

    def forward(self, image: Array) -> Array:
        return self._rows(self.slabs.forward(self._blur(image)).reshape(self._shape[0], -1, self._shape[-1]))

    def adjoint(self, values: Array) -> Array:
        return self._blur(self.slabs.adjoint(self.onto_slabs(values)))

    def onto_slabs(self, values: Array) -> Array:
        """The first half of the adjoint: (views, slabs, z, bins)."""
        return self._back(values).reshape(self._shape)

    @cached_property
    def _back(self) -> Regrid:
        return self._rows.transposed()
