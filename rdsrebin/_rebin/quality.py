"""What a fit can resolve, and whether it has left structure in the residual."""

import math
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.linear import FWHM
from rdsrebin._rebin.residual import Residual
from rdsrebin._rebin.results import Resolution
from rdsrebin._types import Array

_MODES = 40
"""Frequencies that are compared along an axis."""
_WIDTHS = 48
_DEVIATIONS = 5.0
_LEAST_MISFIT = 0.1
"""A block stands out if it is off by `_DEVIATIONS`, and by this share of its own mean and of a typical one."""
_LEAST_COUNTS = 30
_LEAST_BLOCKS, _LEAST_SHARE = 4, 0.01


def effective_resolution(backend: Backend, residual: Residual, grid: SinogramGrid) -> Resolution:
    """The Gaussian that takes the counts, over their sensitivity, closest to the fit in squared error.

    Its width along s is the radial resolution. That along θ adds to the tangential one in proportion to the distance
    from the axis, for which the activity's root mean square is taken. The bins of `grid` set the finest that it can be.
    """
    xp, nodes, seen = backend.xp, residual.grid, residual.sensitivity
    typical = float((residual.mean * seen).sum() / (residual.mean.sum() + 1e-30))
    linear = residual.fit + residual.excess / xp.maximum(seen, np.float32(0.3 * typical + 1e-30))
    # The part that is even in s repeats after half a turn, and the other two axes mirror at their ends.
    sizes = (nodes.slices, nodes.angles, nodes.bins)
    (z, z_share), (theta, theta_share), (s, s_share) = map(_some_modes, (sizes[0], sizes[1] // 2, sizes[2] // 2))
    frequencies = (np.pi * z / sizes[0], 2 * np.pi * theta / sizes[1], 2 * np.pi * s / sizes[2])
    phases = [np.outer(k, np.arange(size) + 0.5) for k, size in zip(frequencies, sizes, strict=True)]
    along_s = backend.to_device(np.cos(phases[2]).T, np.float32)

    def spectrum(values: Array) -> Array:
        modes = backend.to_host(values.reshape(-1, nodes.bins) @ along_s).reshape(*sizes[:2], -1)
        return np.exp(1j * phases[1]) @ np.tensordot(np.cos(phases[0]), modes, 1)

    counts, fit = spectrum(linear), spectrum(residual.fit)
    share = z_share[:, None, None] * theta_share[:, None] * s_share
    widths = [np.r_[0, np.geomspace(0.2, size / 2, _WIDTHS - 1)] if size > 1 else np.zeros(1) for size in sizes]
    gains = [np.exp(-(np.outer(width, k) ** 2) / 2) for width, k in zip(widths, frequencies, strict=True)]

    def summed(values: Array, power: int) -> Array:
        for gain in gains:
            values = np.tensordot(values, gain**power, (0, 1))
        return values

    error = summed(share * abs(counts) ** 2, 2) - 2 * summed(share * (counts * fit.conj()).real, 1)
    best = [width[k] for width, k in zip(widths, np.unravel_index(error.argmin(), error.shape), strict=True)]

    profile = backend.to_host(residual.mean.sum(axis=(0, 1))).astype(float)
    distance = math.sqrt(2 * profile @ nodes.s**2 / (profile.sum() + 1e-30))
    radial = math.hypot(FWHM * best[2] * nodes.bin_width_mm, grid.bin_width_mm)
    around = FWHM * best[1] * np.pi / nodes.angles * distance
    axial = math.hypot(FWHM * best[0] * (nodes.slice_thickness_mm or 0), grid.slice_thickness_mm or 0)
    return Resolution(round(radial, 2), round(math.hypot(radial, around), 2), round(axial, 2) if sizes[0] > 1 else None)


def _some_modes(count: int) -> tuple[Array, Array]:
    """All the lowest of `count` modes and ever fewer of the higher ones, and how many each stands for."""
    modes = np.unique(np.geomspace(1, max(count, 1), 3 * _MODES // 2).astype(int)) - 1
    share = np.gradient(modes.astype(float)) if len(modes) > 1 else np.ones(1)
    share[0] /= 2
    return modes, share


@dataclass(frozen=True)
class Misfit:
    share: float
    """Of the blocks with counts, at the size where it is largest."""
    z_mm: float
    theta_deg: float
    s_mm: float
    """Where the worst block is."""


def misfit(backend: Backend, residual: Residual) -> Misfit | None:
    """None unless, at some size, blocks of bins differ from the fit both by far more than noise and by much."""
    grid, sums, side, worst = residual.grid, backend.xp.stack([residual.excess, residual.mean]), 1, None
    while min(sums.shape[2:]) >= 8:
        sums, side = _halved(sums), 2 * side
        excess, mean = backend.to_host(sums)
        larger = mean + np.maximum(excess, 0)
        much = _LEAST_MISFIT * np.maximum(mean, np.square(mean, dtype=float).sum() / (mean.sum() + 1e-30))
        deviations = abs(excess) / np.sqrt(np.maximum(larger, _LEAST_COUNTS)) * (abs(excess) > much)
        off = int((deviations > _DEVIATIONS).sum())
        share = off / max(int((larger > _LEAST_COUNTS).sum()), 1)
        if off >= _LEAST_BLOCKS and share > (worst.share if worst else _LEAST_SHARE):
            block = np.unravel_index(deviations.argmax(), deviations.shape)
            axes = grid.z, np.degrees(grid.theta), grid.s
            worst = Misfit(share, *(float(a[k * side :][:side].mean()) for a, k in zip(axes, block, strict=True)))
    return worst


def _halved(sums: Array) -> Array:
    """(2, z, θ, s), summed in pairs along each axis that has any. An odd last entry is left out."""
    for axis in (1, 2, 3):
        if (size := sums.shape[axis]) > 1:
            before = (slice(None),) * axis
            sums = sums[(*before, slice(0, size - 1, 2))] + sums[(*before, slice(1, size, 2))]
    return sums
