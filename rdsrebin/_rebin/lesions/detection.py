"""Finds the places where the events show a blob that stands out from the tissue around it, and the fit falls short.

With F the FBP of the fit and R the residual's image, F + R is a linear image whose noise is known. Smoothed
by a Gaussian of each of several widths, it is compared with F on a ring around each voxel:

    significance = ± (F + R − level of the ring) / standard deviation

The level is the furthest to the blob's side that the ring gets in two directions well apart. So an edge or a ridge is
no blob, while a lesion beside an organ is one. Images are (z, x, y) on the host, with a pixel for each bin of the
residual, and lengths are in those pixels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.lesions.imaging import OWN_BLUR, Imaged
from rdsrebin._types import Array

LEAST_SHORTFALL = 1.5
"""A fit is left alone unless the residual is this many standard deviations, on the blob's side."""
_ON_A_FLANK = 3.5
"""Or this many, where the linear image itself has no peak."""
_FALSE_ALARMS = 0.01
"""The chance that Gaussian noise passes the threshold of one width anywhere. The other conditions lower it."""
_SKEW = 0.3
"""Standard deviations more for oblique LORs. With TOF few events bear on a blob, so their noise has a longer tail."""
_NARROWEST, _WIDER = 0.9, 1.4
_RING, _RING_POINTS = 3.6, 16
"""The ring's radius in widths, and its points."""
_NEAR, _LEAST_FALL = 2.3, 0.4
"""At this radius a blob has lost this share of its height, which a curved rim has not."""
_APART = 5
"""Points: an organ that covers less of the ring than this does not hide a blob."""
_LEVEL_BY_AIR = 0.7
"""A hot blob also has to pass this quantile of the points that are not in air."""
_AIR = 0.5
"""Of the level that a tenth of the busiest slice reaches."""
_SECTORS = 32


@dataclass(frozen=True)
class Blob:
    centre: Array
    """(z, x, y), as indices."""
    width: float
    """The standard deviation of the Gaussian that found it."""
    sign: int
    """1 if it is hot, −1 if it is cold."""
    tissue: float
    """The median of F on the ring."""
    kept: float
    """How far the smoothed F alone stands out from the level."""
    noise: float
    significance: float
    threshold: float

    @property
    def shortfall(self) -> float:
        """The part of the significance that the fit lacks."""
        return self.significance - self.kept / self.noise


class Evidence:
    """A fit and its residual as images."""

    def __init__(self, grid: SinogramGrid, imaged: Imaged) -> None:
        self.grid, self._imaged = grid, imaged
        self.voxel = np.array([(grid.slice_thickness_mm or 1.0) / grid.bin_width_mm, 1.0, 1.0])
        self.fit, self.weight, self.weighted, self.blur = imaged.fit, imaged.weight, imaged.weighted, imaged.blur
        self._air = _AIR * np.quantile(self.fit[self.fit.sum(axis=(1, 2)).argmax()], 0.9)

    def residual_in(self, box: tuple[slice, ...]) -> Array:
        return self._imaged.excess[box] / self._imaged.gain[box]

    def blobs(self, backend: Backend) -> list[Blob]:
        """Those above the threshold of their width. One lesion may be found at several widths."""
        widths = [_NARROWEST]
        while (width := widths[-1] * _WIDER) <= self.grid.bins / 18:
            widths.append(width)
        scales = backend.map(self._smoothed, widths)
        (fit, residual, noise, _), overdispersion = scales[0], 1.0
        # Repeated events and a noisy map add to the noise of counting. A draw of the noise has them already.
        if self._imaged.noise is None and (body := _body(fit)).any():
            overdispersion = math.sqrt(max(np.minimum((residual[body] / noise[body]) ** 2, 16).mean(), 1))

        def at(k: int) -> list[Blob]:
            fit, residual, noise, steps = scales[k]
            return list(self._stand_out(fit, residual, noise * np.float32(overdispersion), steps, widths[k]))

        return [blob for found in backend.map(at, range(len(widths))) for blob in found]

    def confirmed(self, blob: Blob) -> tuple[float, float]:
        """The blob's significance and the fit's shortfall as they are now, both in standard deviations.

        A lesion shows in every view, so the noise is taken as no less than the spread between sectors of θ. That
        rejects streaks, and the few coinciding events that give sparse data their long tails.
        """
        grid, (z, x, y) = self.grid, blob.centre
        along_z = gaussian_rows(np.array([z]), blob.width / self.voxel[0], grid.slices)[0]
        near = np.flatnonzero(along_z)
        weighted, weight = (
            np.tensordot(along_z[near], views[near[0] : near[-1] + 1], 1) for views in (self.weighted, self.weight)
        )
        middle = (grid.bins - 1) / 2
        place = (x - middle) * np.cos(grid.theta) + (y - middle) * np.sin(grid.theta) + middle
        width = math.sqrt(blob.width**2 + OWN_BLUR[1] / 2)
        reach = math.ceil(6 * width)
        bins = np.rint(place).astype(int)[:, None] + np.arange(-reach, reach + 1)
        offset, inside = (bins - place[:, None]) / width, (bins >= 0) & (bins < grid.bins)
        weighted, weight = (np.take_along_axis(views, bins % grid.bins, 1) * inside for views in (weighted, weight))
        sectors = np.unique(np.arange(_SECTORS) * grid.angles // _SECTORS)
        filtered = np.pi / width**2 * np.interp(abs(offset), *_ramp_of_a_gaussian())
        sums = np.add.reduceat((weighted * filtered).sum(1), sectors)
        gains = np.add.reduceat((weight * np.exp(-(offset**2) / 2)).sum(1), sectors)
        gains = gains / (math.sqrt(2 * np.pi) * width * grid.angles) + 1e-30
        residual = sums.sum() / gains.sum()
        spread = math.sqrt(np.square(sums - residual * gains).sum() * len(sums) / max(len(sums) - 1, 1)) / gains.sum()
        noise = max(blob.noise, spread)
        return (blob.kept + blob.sign * residual) / noise, blob.sign * residual / noise

    def _smoothed(self, width: float) -> tuple[Array, Array, Array, Array]:
        """F, R and the standard deviation of R, at every few voxels; and the steps between those."""
        widths, imaged = width / self.voxel, self._imaged
        steps = np.maximum(widths / 1.2, 1).astype(int)
        places = [np.arange(0, size, step) for size, step in zip(self.fit.shape, steps, strict=True)]
        rows = [gaussian_rows(*each) for each in zip(places, widths, self.fit.shape, strict=True)]
        whole = np.sqrt(widths**2 + self.blur)
        squares = gaussian_rows(places[0], whole[0], len(self.fit)) ** 2
        gain, variance = (
            np.tensordot(along_z, image[:, :: steps[1], :: steps[2]], 1)
            for along_z, image in ((rows[0], imaged.gain), (squares, imaged.variance))
        )
        # π² ∫ h², for the ramp filter h of a Gaussian.
        noise = np.sqrt(np.maximum(variance, 0) / np.float32(16 * math.sqrt(np.pi) * whole[1] ** 3)) / gain
        unseen = variance <= 1e-6 * variance.max()
        noise[unseen] = gain[unseen] = np.inf
        fit = separable(rows, self.fit)
        if imaged.noise is not None:
            body = _body(fit) & ~unseen
            squares = (separable(rows, imaged.noise)[body] / noise[body]) ** 2
            noise *= np.sqrt(squares.mean()) if squares.any() else np.float32(np.inf)
        return fit, separable(rows, imaged.excess) / gain, noise, steps

    def _stand_out(self, fit: Array, residual: Array, noise: Array, steps: Array, width: float) -> Iterator[Blob]:
        cells = np.maximum(np.array(self.fit.shape) * self.voxel / width, 1)[int(len(self.fit) == 1) :].prod()
        threshold = math.sqrt(2 * math.log(0.2 * cells / _FALSE_ALARMS)) + _SKEW * (self._imaged.noise is not None)
        at = np.flatnonzero(abs(residual) > LEAST_SHORTFALL * noise)
        sign, linear = np.sign(residual.ravel()[at]), fit + residual
        # A lesion on the flank of an organ is a peak of the residual alone.
        clear = np.flatnonzero(abs(residual.ravel()[at]) > _ON_A_FLANK * noise.ravel()[at])
        peaks = np.union1d(_peaks(linear, at, sign), clear[_peaks(residual, at[clear], sign[clear])])
        at, sign = at[peaks], sign[peaks]
        z, x, y = np.unravel_index(at, fit.shape)

        def ring_of(image: Array, radius: float) -> Array:
            turn, last = np.arange(_RING_POINTS) * (2 * np.pi / _RING_POINTS), fit.shape[1] - 1
            across, along = (np.rint(radius * width / steps[1] * f(turn)).astype(int) for f in (np.cos, np.sin))
            return image[z[:, None], np.clip(x[:, None] + across, 0, last), np.clip(y[:, None] + along, 0, last)]

        ring = ring_of(fit, _RING) * sign[:, None]
        ring += np.maximum(ring_of(residual, _RING) * sign[:, None] - LEAST_SHORTFALL * ring_of(noise, _RING), 0)
        level = _level(ring)
        in_air = (sign > 0) * (ring < self._air).sum(axis=1)
        rank = np.minimum(in_air + _LEVEL_BY_AIR * (_RING_POINTS - in_air), _RING_POINTS - 1).astype(int)
        ring.sort()
        tissue = ring[:, _RING_POINTS // 2 - 1]
        kept = sign * fit[z, x, y] - np.maximum(level, ring[np.arange(len(ring)), rank])
        significance = (kept + abs(residual[z, x, y])) / noise[z, x, y]
        fall = sign * linear[z, x, y] - _level(ring_of(linear, _NEAR) * sign[:, None])
        compact = fall > _LEAST_FALL * (sign * linear[z, x, y] - tissue)
        for k in np.flatnonzero(compact & (significance > threshold)):
            centre, own = np.array([z[k], x[k], y[k]]) * steps, noise.ravel()[at[k]]
            yield Blob(centre, width, int(sign[k]), sign[k] * tissue[k], kept[k], own, significance[k], threshold)


def gaussian_rows(places: Array, width: float, size: int) -> Array:
    """(places, size): the weights, of unit sum, of a Gaussian mean around each place on an axis."""
    squares = ((np.arange(size) - places[:, None]) / width) ** 2
    squares -= squares.min(axis=1, keepdims=True)
    rows = np.exp(-np.minimum(squares, 16) / 2) * (squares < 16)
    return (rows / rows.sum(axis=1, keepdims=True)).astype(np.float32)


def separable(rows: list[Array], images: Array) -> Array:
    """A matrix applied along each of the last three axes."""
    *lead, slices, across, along = images.shape
    images = (rows[0] @ images.reshape(*lead, slices, -1)).reshape(-1, along) @ rows[2].T
    return rows[1] @ images.reshape(*lead, len(rows[0]), across, -1)


def _body(fit: Array) -> Array:
    return fit > 0.1 * np.square(fit, dtype=float).sum() / max(abs(fit).sum(dtype=float), 1e-30)


def _level(rings: Array) -> Array:
    """For each row, the most that it reaches at two points well apart."""
    apart = range(_APART, _RING_POINTS // 2 + 1)
    return np.max([np.minimum(rings, np.roll(rings, points, axis=1)) for points in apart], axis=(0, 2))


def _peaks(image: Array, at: Array, sign: Array) -> Array:
    """Which of the flat indices `at` are no lower, times their sign, than their neighbours along each axis."""
    flat, left = image.ravel(), np.arange(len(at))
    for step in (1, image.shape[2], image[0].size)[: 2 + (len(image) > 1)]:
        here = at[left]
        after, before = (np.where((to >= 0) & (to < flat.size), to, here) for to in (here + step, here - step))
        own, side = flat[here], sign[left]
        left = left[(side * (own - flat[after]) >= 0) & (side * (own - flat[before]) >= 0)]
    return left


@lru_cache(maxsize=1)
def _ramp_of_a_gaussian() -> tuple[Array, Array]:
    """u, and h(u) = ∫ |k| exp(−2 π² k²) cos(2 π k u) dk."""
    u, k = np.linspace(0, 8, 161), (np.arange(200) + 0.5) / 200
    return u, np.cos(2 * np.pi * np.outer(u, k)) @ (k * np.exp(-2 * (np.pi * k) ** 2)) / 100
