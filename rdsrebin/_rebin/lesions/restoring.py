"""What to add to a fit so that each significant blob has the contrast that the events give it.

Three images are projected: the blob's ellipsoid, what the fit kept of the blob, and a wide window that takes up the
halo. Their amounts minimise the weighted squares of the residual, so the ellipsoid takes the place of the smoothed
lesion as far as the events agree.
"""

import math

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.lesions.detection import LEAST_SHORTFALL, Blob, Evidence
from rdsrebin._rebin.lesions.imaging import imaged
from rdsrebin._rebin.lesions.shape import Ellipsoid, box_around, bump, filled, fit_ellipsoid
from rdsrebin._rebin.oblique.linear import Binned
from rdsrebin._rebin.residual import Residual
from rdsrebin._rebin.results import Lesion
from rdsrebin._rebin.sinogram import cubic
from rdsrebin._types import Array

_MOST_SHAPES, _MOST_EXAMINED = 60, 300
"""Blobs that get an ellipsoid, and that are examined at all. Those that the fit lacks most come first."""
_LARGE, _MOST_LARGE = 40_000, 400_000
"""Voxels in a window that make it slow to restore, and those of all such. A fit loses little of large lesions."""
_WIDE = 2.0
"""A blob of a greater width usually has such a window."""
_ORGAN = 0.1
"""Of the field of view's width: the radius from which a blob is no lesion. An ellipsoid would only distort it."""
_WINDOW = 2.2
"""In radii of the ellipsoid."""
_REPLACING = 0.5
"""The prior's standard deviation for the share of the smoothed lesion that is taken out; its mean is all of it."""
_LEAST_GAIN = 0.05
"""A fit that lacks less than this share of a blob's contrast is left alone."""


def restore(
    backend: Backend, residual: Residual, binned: Binned | None = None
) -> tuple[Array | None, tuple[Lesion, ...]]:
    """Events to add in each bin of the residual's grid, on the device, and the lesions; None without any."""
    evidence = Evidence(residual.grid, imaged(backend, residual, binned))
    addition, lesions, examined = np.zeros(evidence.weight.shape, np.float32), [], 0
    spheres, spent = np.empty((0, 4)), 0.0
    for blob in _worth_examining(evidence.blobs(backend)):
        # Beside an earlier blob, what stands out may be that one again, so here too only the residual counts.
        distances = np.linalg.norm(spheres[:, :3] - blob.centre * evidence.voxel, axis=1)
        strict = (distances < spheres[:, 3] + 2.5 * blob.width).any()
        least = blob.threshold if strict else LEAST_SHORTFALL
        if blob.shortfall < least or (spent > _MOST_LARGE and blob.width > _WIDE):
            continue
        if len(spheres) == _MOST_SHAPES or (examined := examined + 1) > _MOST_EXAMINED:
            break
        significance, shortfall = evidence.confirmed(blob)
        if (margin := min(significance - blob.threshold, shortfall - least)) <= 0:
            continue
        shape = fit_ellipsoid(evidence, blob)
        if shape.size > _ORGAN * max(evidence.grid.bins, 24):
            continue
        spheres = np.vstack([spheres, [*(blob.centre * evidence.voxel + shape.centre), shape.size]])
        voxels = min(2 * (reach := _reach(shape))[0] / evidence.voxel[0], len(addition)) * (2 * reach[1]) ** 2
        if voxels > _LARGE:
            if spent > _MOST_LARGE:
                continue
            spent += voxels
        if found := _projected(backend, evidence, blob, shape, significance):
            track, views = found
            views *= np.float32(min(0.5 + margin / 2, 1))  # What only just passed was helped by its noise.
            addition[track] += views
            evidence.weighted[track] -= evidence.weight[track] * views
            lesions.append(_described(evidence.grid, spheres[-1], blob.sign * significance))
    if not lesions:
        return None, ()
    # Pixels and their projection blur by a sixth of a bin² more than the bin itself does.
    sharpen = Regrid(backend, [(-1, Taps.filter(residual.grid.mesh().axes[-1], (-1 / 12, 7 / 6, -1 / 12)))])
    addition = sharpen(backend.to_device(addition * np.float32(residual.unit)))
    return addition.reshape(residual.grid.shape), tuple(lesions)


def _worth_examining(blobs: list[Blob]) -> list[Blob]:
    """The clearest first, so that a lesion is met at the width that suits it."""
    lacking = sorted((b for b in blobs if b.shortfall > _LEAST_GAIN * b.significance), key=lambda b: -b.shortfall)
    return sorted(lacking[: 4 * _MOST_EXAMINED], key=lambda blob: -blob.significance)


def _described(grid: SinogramGrid, sphere: Array, significance: float) -> Lesion:
    z, x, y, radius = (sphere * grid.bin_width_mm + (grid.z[0], grid.s[0], grid.s[0], 0)).tolist()
    return Lesion((round(x, 1), round(y, 1), round(z, 1)), round(2 * radius, 1), round(float(significance), 1))


def _reach(shape: Ellipsoid) -> Array:
    """Pixels from the centre, along z, x and y, that hold the window."""
    _, _, _, _, flattening, shear, tall, *tilts = abs(shape.parameters)
    stretch = np.exp(np.array([tall, *[math.hypot(flattening, shear) + tall / 2] * 2]) + math.hypot(*tilts))
    return np.ceil(1.25 * _WINDOW * shape.size * stretch)


def _projected(
    backend: Backend, evidence: Evidence, blob: Blob, shape: Ellipsoid, significance: float
) -> tuple[tuple[slice, Array, Array], Array] | None:
    """An index of the bins that the lesion touches, and what it adds to them. None unless it gains contrast."""
    centre = np.rint(blob.centre + shape.centre / evidence.voxel).clip(0, np.array(evidence.fit.shape) - 1)
    reach = _reach(shape)
    box = box_around(evidence, centre, reach)
    places = [(np.arange(b.start, b.stop) - c) * v for b, c, v in zip(box, blob.centre, evidence.voxel, strict=True)]
    level = shape.level(places)
    window = filled(level / _WINDOW, 0.12)
    # The edge is as soft as a pixel and its uncertain place make it. Thick slices are the mean of thinner ones.
    softness = math.hypot(0.29 / shape.size, 1 / significance)
    parts = min(math.ceil(4 * evidence.voxel[0] / shape.size), 8) if len(evidence.fit) > 1 else 1
    within = ((np.arange(parts) + 0.5) / parts - 0.5) * evidence.voxel[0]
    body = sum(filled(shape.level([places[0] + z, *places[1:]]), softness) for z in within) / np.float32(parts)
    images = np.stack([body, window * bump(evidence, blob, box), window])

    half = int(reach[1])
    margins = [(half - int(c) + part.start, half + int(c) + 1 - part.stop) for c, part in zip(centre, box, strict=True)]
    bins, views = _views(backend, evidence.grid, np.pad(images, [(0, 0), (0, 0), *margins[1:]]), centre[1:])
    track = box[0], np.arange(len(bins))[:, None], bins
    columns = views.reshape(3, len(views[0]), -1).swapaxes(0, 1) * np.float32(blob.sign)
    weight, weighted = (own[track].reshape(len(columns), 1, -1) for own in (evidence.weight, evidence.weighted))
    normal = (columns * weight @ columns.swapaxes(1, 2)).sum(axis=0, dtype=float)
    right = (weighted @ columns.swapaxes(1, 2)).sum(axis=(0, 1), dtype=float)
    normal += np.diag(1e-5 * normal.diagonal() + (1e-30, _REPLACING**-2, 1e-30))
    right[1] -= _REPLACING**-2
    amounts = np.linalg.solve(normal, right)
    amounts[1] = np.clip(amounts[1], -1, 0)
    amounts[::2] = np.linalg.solve(normal[::2, ::2], right[::2] - normal[::2, 1] * amounts[1])

    core = level <= max(0.7, level.min())
    means = images[:, core].mean(axis=1)
    if blob.sign < 0:  # No region is colder than empty.
        amounts[0] -= max(amounts @ means - evidence.fit[box][core].mean(), 0) / max(means[0], 0.1)
    return (track, (amounts.astype(np.float32) @ columns).reshape(views.shape[1:])) if amounts @ means > 0 else None


def _views(backend: Backend, grid: SinogramGrid, images: Array, pixel: Array) -> tuple[Array, Array]:
    """The bins (θ, n) that small square images (..., x, y) around a pixel reach, and their events there (..., θ, n).

    The images are projected as if on the axis, and each view is then moved to its place.
    """
    size = images.shape[-1]
    projector = backend.tuned(Projector)(backend, grid.theta, size + 6, size, 1.0)
    views = backend.to_host(projector.forward(backend.to_device(images.reshape(-1, size, size), np.float32)))
    middle = (grid.bins - 1) / 2
    start = (pixel[0] - middle) * np.cos(grid.theta) + (pixel[1] - middle) * np.sin(grid.theta) + middle - size // 2 - 2
    first = np.ceil(start)
    taps = (cubic((first - start)[:, None] - np.arange(-1, 3)) / grid.angles).astype(np.float32)
    bins = first.astype(int)[:, None] + np.arange(size + 3)
    moved = views[..., : size + 3] * taps[:, :1]
    for k in range(1, 4):
        moved += views[..., k : k + size + 3] * taps[:, k, None]
    # A track that leaves the field of view is shifted to lie within it, so that no bin is named twice.
    shift = np.clip(bins[:, :1], 0, max(grid.bins - size - 3, 0)) - bins[:, :1]
    if shift.any() or size + 3 > grid.bins:
        taken = np.arange(min(size + 3, grid.bins)) + shift
        moved = np.take_along_axis(moved, np.clip(taken, 0, size + 2)[None], -1) * ((taken >= 0) & (taken < size + 3))
        bins = bins[:, :1] + taken
    return bins, moved.reshape(*images.shape[:-2], *bins.shape)
