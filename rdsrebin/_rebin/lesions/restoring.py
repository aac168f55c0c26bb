"""What to add to a fit so that each significant blob has the contrast that the events give it.

Three images are projected: the blob's ellipsoid, what the fit kept of the blob, and a wide window that takes up the
halo. Their amounts minimise the weighted squares of the residual, so the ellipsoid takes the place of the smoothed
lesion as far as the events agree.
"""

import math

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._rebin.lesions.detection import LEAST_SHORTFALL, Blob, Evidence
from rdsrebin._rebin.lesions.shape import Ellipsoid, box_around, bump, filled, fit_ellipsoid
from rdsrebin._rebin.residual import Residual
from rdsrebin._rebin.results import Lesion
from rdsrebin._types import Array

_MOST_LESIONS = 100
_WINDOW = 2.2
"""In radii of the ellipsoid."""
_REPLACING = 0.5
"""The prior's standard deviation for the share of the smoothed lesion that is taken out; its mean is all of it."""
_LEAST_GAIN = 0.03
"""A fit that lacks less than this share of a blob's contrast is left alone."""


def restore(backend: Backend, residual: Residual) -> tuple[Array | None, tuple[Lesion, ...]]:
    """Events to add in each bin of the residual's grid, on the device, and the lesions; None without any."""
    evidence = Evidence(backend, residual)
    addition, done = np.zeros(evidence.weight.shape, np.float32), list[tuple[Blob, Ellipsoid]]()
    lesions = []
    for blob in evidence.blobs():
        if len(done) == _MOST_LESIONS:
            break
        # Beside a lesion that is restored, what stands out may be that one again, so only the residual counts.
        least = blob.threshold if any(_touches(evidence, blob, *earlier) for earlier in done) else LEAST_SHORTFALL
        if blob.significance - blob.kept / blob.noise < max(least, _LEAST_GAIN * blob.significance):
            continue
        significance, shortfall = evidence.confirmed(blob)
        margin = min(significance - blob.threshold, shortfall - least)
        if margin > 0:
            shape = fit_ellipsoid(evidence, blob)
            slices, views = _projected(backend, evidence, blob, shape, significance)
            views *= np.float32(min(0.5 + margin / 2, 1))  # What only just passed was helped by its noise.
            addition[slices] += views
            evidence.weighted[slices] -= evidence.weight[slices] * views
            done.append((blob, shape))
            lesions.append(_described(evidence, blob, shape, significance))
    if not done:
        return None, ()
    # Pixels and their projection blur by a sixth of a bin² more than the bin itself does.
    sharpen = Regrid(backend, [(-1, Taps.filter(residual.grid.mesh().axes[-1], (-1 / 12, 7 / 6, -1 / 12)))])
    return sharpen(backend.to_device(addition * np.float32(residual.unit))).reshape(residual.grid.shape), tuple(lesions)


def _described(evidence: Evidence, blob: Blob, shape: Ellipsoid, significance: float) -> Lesion:
    grid = evidence.grid
    z, x, y = (blob.centre * evidence.voxel + shape.centre) * grid.bin_width_mm + (grid.z[0], grid.s[0], grid.s[0])
    centre = tuple(round(float(value), 1) for value in (x, y, z))
    return Lesion(centre, round(2 * shape.size * grid.bin_width_mm, 1), round(blob.sign * float(significance), 1))


def _touches(evidence: Evidence, blob: Blob, earlier: Blob, shape: Ellipsoid) -> bool:
    offset = (blob.centre - earlier.centre) * evidence.voxel
    return shape.level(list(offset[:, None])).item() < 1 + 2.5 * blob.width / shape.size


def _projected(
    backend: Backend, evidence: Evidence, blob: Blob, shape: Ellipsoid, significance: float
) -> tuple[slice, Array]:
    """The slices that the lesion touches, and what it adds to their sinograms."""
    grid = evidence.grid
    longest = shape.size * math.exp(abs(shape.parameters[4:]).max())
    box = box_around(evidence, blob.centre + shape.centre / evidence.voxel, 1.3 * _WINDOW * longest)
    places = [(np.arange(b.start, b.stop) - c) * v for b, c, v in zip(box, blob.centre, evidence.voxel, strict=True)]
    level = shape.level(places)
    window = filled(level / _WINDOW, 0.15)
    # The edge is as soft as a pixel and its uncertain place make it. Thick slices are the mean of thinner ones.
    softness = math.hypot(0.29 / shape.size, 1 / significance)
    parts = math.ceil(2 * evidence.voxel[0]) if len(evidence.fit) > 1 else 1
    within = ((np.arange(parts) + 0.5) / parts - 0.5) * evidence.voxel[0]
    body = sum(filled(shape.level([places[0] + z, *places[1:]]), softness) for z in within) / parts

    images = np.zeros((3, len(level), grid.bins, grid.bins), np.float32)
    images[..., box[1], box[2]] = body, window * bump(evidence, blob, box), window
    views = backend.to_host(evidence.projector.forward(backend.to_device(images.reshape(-1, grid.bins, grid.bins))))
    views = views.reshape(3, -1) * np.float32(blob.sign / grid.angles)
    touched = np.flatnonzero(abs(views[2]) > 1e-4 * abs(views[2]).max())
    columns = views[:, touched].astype(float)
    normal = columns * evidence.weight[box[0]].ravel()[touched] @ columns.T
    right = columns @ evidence.weighted[box[0]].ravel()[touched]
    normal += np.diag(1e-9 * normal.diagonal() + (1e-30, _REPLACING**-2, 1e-30))
    right[1] -= _REPLACING**-2
    amounts = np.linalg.solve(normal, right)
    amounts[1] = np.clip(amounts[1], -1, 0)
    amounts[::2] = np.linalg.solve(normal[::2, ::2], right[::2] - normal[::2, 1] * amounts[1])
    if blob.sign < 0 and (core := level < 0.7).any():  # No region is colder than empty.
        taken = images[..., box[1], box[2]][:, core].mean(axis=1)
        excess = amounts @ taken - evidence.fit[box][core].mean()
        amounts[0] -= max(excess, 0) / taken[0]
    return box[0], (amounts.astype(np.float32) @ views).reshape(-1, grid.angles, grid.bins)
