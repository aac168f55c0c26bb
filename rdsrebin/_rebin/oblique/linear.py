"""Images that are linear in the counts of oblique LORs, with their time of flight (TOF).

Placing leans on a pilot, so what the pilot lacks is smeared along z. The cells still hold it. For any image x,

    step(x) = H Aᵀ [ω · (counts − mean(x)) / sensitivity] / Aᵀ ω

is a filtered back-projection of what x leaves of them. The weights ω share each direct LOR among its slopes, and H is
the inverse of AᵀA in a slice: a ramp, which TOF flattens below the frequency of its kernel.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.projection import inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid, smooth_along_z
from rdsrebin._pet.model.lors import OWN_BLUR, Lors
from rdsrebin._rebin.residual import leverage
from rdsrebin._recon.direct import direct_projector
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._recon.projections import Projections
from rdsrebin._recon.solver import typical
from rdsrebin._types import Array

STEP_BLUR = np.array([1 / 3, 1 / 3, 1 / 3])
"""The variance, in voxels², by which one step blurs along z, x and y."""
_STEPS = 6
_FAINT = 0.05
"""Of the mean sensitivity of a direct LOR. One below it counts less, lest its noise be blown up."""
_UNSEEN = 1e-3
_UNDO_FBP = (-1 / 12, 7 / 6, -1 / 12)
"""FBP blurs by a sixth of a bin² more than a pixel does."""
_SLOW = 0.2
"""Of the activity's width: a standard deviation along z that is well beyond what placing smears by."""


@dataclass(frozen=True)
class Binned:
    """One frame's events on cells, and a pilot image of them on the device."""

    lors: Lors
    projections: Projections
    pilot: Array

    def completed(self, backend: Backend, image: Array, grid: ImageGrid) -> Array:
        """An image on our voxels, with the pilot at the heights that it does not reach."""
        own = self.lors.image
        covered = np.diff(np.clip(own.edges_mm[0], *grid.edges_mm[0][[0, -1]])) / np.diff(own.edges_mm[0])
        beyond = backend.to_device(1 - covered[:, None, None], np.float32)
        return grid.resampled(backend, image, own, smoothly=True, signed=True) + beyond * self.pilot


@dataclass(frozen=True)
class Step:
    """Images on the device, in events for each voxel. They are 0 where the LORs say little."""

    change: Array
    noise: Array
    """One draw of the noise in `change`."""
    variance: Array
    """Of `change`, up to a factor that depends on how it is smoothed."""


def sensitive_step(backend: Backend, binned: Binned, image: Array) -> Step:
    """With weights that spare the noise of hot and attenuated LORs. So it is unbiased only for round objects."""
    xp, back, subsets = backend.xp, _BackProjection(backend, binned), binned.projections.subsets
    unit, rng = np.float32(binned.projections.event_weight), np.random.default_rng(0)
    views = [own.forward(image) for own in back.projectors]
    excess = [subset.counts - subset.expected(view) for subset, view in zip(subsets, views, strict=True)]
    means = [subset.expected(xp.maximum(view, 0)) for subset, view in zip(subsets, views, strict=True)]
    peak = back.seen.max()
    levers = back.spread(leverage(backend, back.pooled(means) / unit, back.seen / peak))
    signs = [backend.to_device(rng.integers(0, 2, own.shape, np.int8)) * np.float32(2) - 1 for own in means]
    parts = list(zip(levers, means, signs, strict=True))
    gain = back.gain(levers)
    inner = backend.to_device(np.pad(inscribed_disc(len(gain[0]) - 2), 1))
    inverse = inner * (gain > np.float32(_UNSEEN) * gain.max()) / (gain + np.float32(1e-30))
    change = inverse * back.filtered(back.summed(lever * own for lever, own in zip(levers, excess, strict=True)))
    noise = inverse * back.filtered(back.summed(lever * sign * xp.sqrt(mean * unit) for lever, mean, sign in parts))
    # Repeated events and a noisy map add to the noise of counting. The finest detail shows by how much.
    body = ((inverse > 0) & (image > np.float32(0.1) * typical(xp.maximum(image, 0))))[:, 1:, 1:]
    ours, drawn = (backend.to_host(abs(xp.diff(xp.diff(own, axis=1), axis=2))[body]) for own in (change, noise))
    if drawn.any():
        noise *= np.float32(max(np.median(ours) / (np.median(drawn) + 1e-30), 1))
    return Step(change, noise, inverse**2 * back.summed(lever**2 * mean for lever, mean, _ in parts))


def lacking(backend: Backend, binned: Binned, grid: SinogramGrid, monitor: Monitor, values: Array) -> Array:
    """The projection of what the cells hold beyond the image of a sinogram of placed events.

    What varies slowly along z is left out, since placing does not change it. So the result stays the sinogram of the
    counts where no image explains them, as when attenuation is not corrected.
    """
    ours = ImageGrid.over(grid)
    sharp = Regrid(backend, [(-1, Taps.filter(grid.mesh().axes[-1], _UNDO_FBP))])(values)
    start = binned.completed(backend, filtered_back_projection(backend, sharp, grid.theta, grid.bins), ours)
    change = _least_squares(backend, binned, start, monitor)
    change = binned.lors.image.resampled(backend, change, ours, smoothly=True, signed=True)
    change -= smooth_along_z(backend, change, _SLOW * binned.lors.image.width_mm / ours.thickness_mm)
    projector = direct_projector(backend, ours, grid.theta, grid.bins, grid.radius_mm)
    return projector.forward(change) / np.float32(grid.angles)


def _least_squares(backend: Backend, binned: Binned, image: Array, monitor: Monitor) -> Array:
    """What takes an image to the least squares of the cells, but for the finest detail and what no LOR measures.

    It comes from conjugate gradients, with H as the preconditioner. The weights do not depend on the counts.
    """
    back, subsets = _BackProjection(backend, binned), binned.projections.subsets
    levers = back.spread(1 / (back.seen + np.float32(_FAINT) * back.seen.mean()))
    parts, gain = list(zip(levers, subsets, back.projectors, strict=True)), back.gain(levers)
    scale = 1 / backend.xp.sqrt(gain + np.float32(_FAINT) * gain.max())
    left = back.summed(lever * (subset.counts - subset.expected(own.forward(image))) for lever, subset, own in parts)
    change, direction, before = 0 * left, 0 * left, math.inf
    for done in range(_STEPS):
        monitor.progress("making a linear image", done, _STEPS)
        step = scale * back.filtered(scale * left)
        size = float((step * left).sum(dtype=np.float64))
        direction, before = step + np.float32(size / before) * direction, size
        effect = back.summed(lever * subset.sensitivity * own.forward(direction) for lever, subset, own in parts)
        if not (curvature := float((effect * direction).sum(dtype=np.float64))) > 0:
            break
        change, left = change + np.float32(size / curvature) * direction, left - np.float32(size / curvature) * effect
    return change


class _BackProjection:
    """Lists hold an array of cells for each subset. Direct LORs are (views, TOF stretches × slices, bins)."""

    def __init__(self, backend: Backend, binned: Binned) -> None:
        self.backend, self.lors, self._subsets = backend, binned.lors, binned.projections.subsets
        self.projectors = [subset.projector(backend) for subset in self._subsets]
        _, stretch, plane = self.lors.rows
        shape, direct = (len(self.lors.along) * self.lors.image.slices, len(plane)), stretch * self.lors.image.slices
        self._pool = Regrid(
            backend, [(-2, Taps.from_entries(shape, direct + plane, np.arange(len(plane)), False, np.ones(1)))]
        )
        self.seen = self.pooled([subset.sensitivity for subset in self._subsets])

    def pooled(self, cells: list[Array]) -> Array:
        """Summed over the slopes."""
        return self.backend.xp.concatenate([self._pool(own) for own in cells])

    def spread(self, direct: Array) -> list[Array]:
        onto_slopes, starts = self._pool.transposed(), np.cumsum([0, *(len(own.sensitivity) for own in self._subsets)])
        return [onto_slopes(direct[start:stop]) for start, stop in pairwise(starts.tolist())]

    def summed(self, cells: Iterable[Array]) -> Array:
        """Aᵀ over the number of views."""
        total: Array = sum(own.adjoint(values) for own, values in zip(self.projectors, cells, strict=True))
        return total / np.float32(self.lors.views)

    def gain(self, levers: list[Array]) -> Array:
        return self.summed(lever * own.sensitivity for lever, own in zip(levers, self._subsets, strict=True))

    def filtered(self, image: Array) -> Array:
        """H."""
        fft, size, padded = self.backend.xp.fft, self.lors.image.size, (len(self._response),) * 2
        disc = self.backend.to_device(inscribed_disc(size))
        spectrum = fft.rfft2(image * disc, padded, norm="ortho") * self._response
        return fft.irfft2(spectrum, padded, norm="ortho")[:, :size, :size] * disc

    @cached_property
    def _response(self) -> Array:
        """H also undoes as much of the blur of A and Aᵀ as leaves `STEP_BLUR`."""
        lors, size = self.lors, self.lors.image.size
        padded = 8 * math.ceil(1.25 * size / 8)
        squares = np.fft.fftfreq(padded)[:, None] ** 2 + np.fft.rfftfreq(padded) ** 2
        length, share = float(size), 1.0
        if tof := lors.tof:
            share = tof.step_mm / (2 * math.sqrt(math.pi * (tof.sigma_mm**2 + tof.step_mm**2 / 12)))
            length = min(length * share, tof.step_mm / lors.image.pixel_mm)
        blur = 2 * (OWN_BLUR + max(lors.blur[1], 0)) - STEP_BLUR[1]
        response = np.sqrt(length**-2 + squares * (np.pi / share) ** 2) * (1 + 2 * np.pi**2 * blur * squares)
        return self.backend.to_device(response, np.float32)
