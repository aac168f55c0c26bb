"""What a fit leaves of the events, as an image whose noise is known: from direct planes, or from oblique LORs."""

from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._rebin.oblique.linear import STEP_BLUR, Binned, sensitive_step
from rdsrebin._rebin.residual import Residual, leverage
from rdsrebin._recon.direct import direct_projector
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._types import Array

OWN_BLUR = np.array([1 / 6, 1 / 3, 1 / 3])
"""The variance, in voxels², that sharing events among nodes and back-projecting add along z, x and y."""


@dataclass(frozen=True)
class Imaged:
    """On the host, in the residual's units. Images are (z, x, y), with a pixel for each of its bins."""

    blur: Array
    """Of the residual's image, as in `OWN_BLUR`."""
    fit: Array
    excess: Array
    gain: Array
    """The residual's image is `excess` over this. Each is smoothed before that division."""
    variance: Array
    """The back-projected variance of what `excess` was filtered from."""
    weight: Array
    weighted: Array
    """(z, θ, s): the weight of each bin, and the residual times it."""
    noise: Array | None = None
    """One draw of the noise in `excess`, where no formula gives its level."""


def imaged(backend: Backend, residual: Residual, binned: Binned | None) -> Imaged:
    """With `binned`, the residual is that of the oblique LORs and their TOF, which say more than the placed events."""
    grid, xp = residual.grid, backend.xp
    ours, angles = ImageGrid.over(grid), np.float32(grid.angles)
    projector = direct_projector(backend, ours, grid.theta, grid.bins, grid.radius_mm)
    fit = filtered_back_projection(backend, residual.fit, grid.theta, grid.bins)
    lever = leverage(backend, residual.mean, residual.sensitivity)
    weight = lever * residual.sensitivity
    if not binned:
        weighted = lever * residual.excess
        excess = filtered_back_projection(backend, weighted, grid.theta, grid.bins)
        gain, variance = map(projector.adjoint, (weight / angles, lever**2 * residual.mean))
        gain += np.float32(1e-4) * gain.max() + np.float32(1e-30)
        return Imaged(OWN_BLUR, *map(backend.to_host, (fit, excess, gain, variance, weight, weighted)))

    theirs, unit = binned.lors.image, np.float32(residual.unit)
    step = sensitive_step(backend, binned, binned.completed(backend, fit * unit, ours))
    excess, noise = (
        theirs.resampled(backend, image / unit, ours, smoothly=True, signed=True) for image in (step.change, step.noise)
    )
    variance = theirs.resampled(backend, step.variance, ours)
    # The step has weighed the views already.
    weight = xp.full_like(weight, float((weight * residual.mean).sum() / (residual.mean.sum() + 1e-30)))
    arrays = fit, excess, xp.ones_like(fit), variance, weight, weight * projector.forward(excess) / angles, noise
    sizes = np.array([theirs.thickness_mm / ours.thickness_mm, *[theirs.pixel_mm / ours.pixel_mm] * 2])
    return Imaged(STEP_BLUR * sizes**2, *map(backend.to_host, arrays))
