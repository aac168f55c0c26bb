"""A result that is linear in the counts: Gaussian ∗ (fit + residual / sensitivity).

Where the sensitivity is sound the fit cancels, and what is left is the counts over the sensitivity. In a narrow gap the
residual is taken from the nodes around it, so a lesion that the fit has lost is made good there too. The fit alone
fills wider gaps. A Gaussian along s and z of a sinogram is the same Gaussian in x, y and z of its image.
"""

import math
from collections.abc import Callable

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import interpolation
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.sinogram import in_bins_of
from rdsrebin._types import Array

FWHM = math.sqrt(8 * math.log(2))
"""Of a Gaussian, in standard deviations."""
_SOUND = 0.5
"""A node below this share of the sensitivity around it borrows from there, rather than have its noise blown up."""
_FAINT = 1e-3
"""Of the mean sensitivity: below it, nothing was measured."""
_GAP_ANGLES = 36
"""The residual bridges gaps of about π over this."""


def linear_sinogram(
    backend: Backend,
    observed: Observed,
    f: Array,
    grid: SinogramGrid,
    fwhm_mm: float,
    spread: float,
    lacking: Callable[[Array], Array] | None = None,
) -> Array:
    """Events in each bin at sensitivity 1, on the device. Noise can make them negative.

    Args:
        f: a fit of `observed`.
        spread: the variance, in squared nodes, with which an event was shared among the nodes.
        lacking: what to add to the sinogram before it is blurred, where the counts on the nodes are not linear.
    """
    values, nodes = f + _residual(backend, observed, f), grid.resized(observed.mesh.shape)
    # The nodes become means over their cells, whatever the sharing of events made them.
    if not lacking:
        return in_bins_of(backend, _blurred(backend, values, nodes, fwhm_mm, 1 / 12 - spread), grid, grid)
    values = in_bins_of(backend, _blurred(backend, values, nodes, 0, 1 / 12 - spread), grid, grid)
    return _blurred(backend, values + lacking(values), grid, fwhm_mm, 0)


def _residual(backend: Backend, observed: Observed, f: Array) -> Array:
    """At sensitivity 1."""
    xp, mesh, sensitivity = backend.xp, observed.mesh, observed.sensitivity
    excess = observed.trues - sensitivity * f
    neighbours = Regrid(backend, [(k, Taps.filter(mesh.axes[k], (0.25, 0.5, 0.25))) for k in range(-mesh.ndim, 0)])
    coarse = mesh.resized((*mesh.shape[:-2], min(_GAP_ANGLES, mesh.shape[-2]), mesh.shape[-1]))
    widen = interpolation(backend, coarse, mesh)

    def around(values: Array) -> Array:
        return neighbours(widen(widen.transposed()(values))) * np.float32(coarse.size / mesh.size)

    residual, least = xp.zeros_like(excess), np.float32(_FAINT) * sensitivity.mean()
    for mean in (around, neighbours, lambda values: values):
        seen = xp.maximum(mean(sensitivity), least)
        residual += mean(excess - sensitivity * residual) / seen
        least = np.float32(_SOUND) * seen
    return residual


def _blurred(backend: Backend, values: Array, grid: SinogramGrid, fwhm_mm: float, more: float) -> Array:
    """By the Gaussian along z and s, and by a variance of so many `more` squared bins along every axis."""
    axes, widths = grid.mesh().axes, [fwhm_mm / (grid.slice_thickness_mm or 1), 0.0, fwhm_mm / grid.bin_width_mm]
    steps = [(k, Taps.filter(axes[k], _gaussian((widths[k] / FWHM) ** 2 + more))) for k in range(-len(axes), 0)]
    return Regrid(backend, steps)(values)


def _gaussian(variance: float) -> list[float]:
    """Taps of unit sum and this variance. Three do for a narrow kernel, and sharpen if the variance is negative."""
    if variance < 0.4:
        return [variance / 2, 1 - variance, variance / 2]
    reach = min(math.ceil(4 * math.sqrt(variance)), 2000)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return (taps / taps.sum()).tolist()
