"""The chance that both photons of a line leave the body."""

import math
from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.image_grid import ImageGrid, overlaps
from rdsrebin._types import Array

_MAX_PIXELS = 1024
_MAX_PLANES_PER_SLICE = 32
_MISSED_SHARE = 0.2
"""Scatter puts some events outside the body in any scan. More than this share is not explained by it."""
_ADVICE = "Check that the map's affine places it in the frame of the events (RAS where they state how the patient lay)."


def attenuation_factors(backend: Backend, mu_map: Volume, grid: SinogramGrid, monitor: Monitor) -> Array:
    """exp(−∫µ) for each bin, on the device and shaped like the grid, from a map in 1/mm in the events' frame.

    Matter outside the field of view counts. A map of one plane applies to every slice. A slice that is thicker than
    the map's planes takes the mean over them, weighted by ∫µ, since activity is where the body is.
    """
    xp = backend.xp
    planes = _Planes(mu_map, grid.bin_width_mm)
    heights = planes.heights(grid, monitor)
    projector = backend.tuned(Projector)(
        backend.serial(), grid.theta, grid.bins, planes.size, planes.pixel_mm / grid.bin_width_mm
    )

    def one_slice(z: Array) -> Array:
        images = backend.to_device(np.stack([planes.at(height) for height in z]))
        depth = xp.maximum(projector.forward(images), 0) * np.float32(planes.pixel_mm**2 / grid.bin_width_mm)
        weight = depth + np.float32(1e-12)
        return (weight * xp.exp(-depth)).sum(axis=0) / weight.sum(axis=0)

    factors = xp.stack(backend.map(one_slice, heights))
    if float(factors.min()) > 1 - 1e-6:
        raise InputError(f"--mu-map: the map holds nothing inside the field of view. {_ADVICE}")
    shape = (grid.slices, grid.angles, grid.bins)
    return xp.ascontiguousarray(xp.broadcast_to(factors, shape)).reshape(grid.shape)


def voxelised(mu_map: Volume, grid: ImageGrid) -> Array:
    """The mean of µ in the voxels (z, x, y) of a grid, on the host, with as many more pixels as its matter needs."""
    planes = _Planes(mu_map, grid.pixel_mm)
    grid = replace(
        grid, size=grid.size + 2 * max(math.ceil((planes.size * planes.pixel_mm / grid.pixel_mm - grid.size) / 2), 0)
    )
    along, across = grid.edges_mm
    steps = mu_map.affine[:3, :3]
    if (axes := _own_axes(mu_map)) is not None:
        values = np.asarray(mu_map.values, np.float32).transpose(axes)
        for k, edges in enumerate((across, across, along)):
            step, size = steps[k, axes[k]], values.shape[0]
            own = mu_map.affine[k, 3] + step * (np.arange(size + 1) - 0.5)
            shares = overlaps(edges, np.sort(own))[:: int(np.sign(step))]
            values = np.tensordot(values, np.ones_like(shares) if k == 2 and size == 1 else shares, (0, 0))
        return np.ascontiguousarray(values.transpose(2, 0, 1))
    finer = ImageGrid(planes.size, planes.pixel_mm).edges_mm[1]
    shares, heights = overlaps(across, finer), along[:-1, None] + grid.thickness_mm * np.array([0.25, 0.75])
    return np.stack([shares.T @ (planes.at(low) + planes.at(high)) @ shares / 2 for low, high in heights])


def warn_if_misplaced(factors: Array, trues: Array, monitor: Monitor) -> None:
    """Warn if many events lie on lines that miss the body.

    Args:
        factors: from `attenuation_factors`.
        trues: the events in the same bins, less any known background.
    """
    total = float(trues.sum())
    # Lines through a bed or a holder alone count as misses, however small the body is.
    outside = factors > max(float(factors.min()), 1e-6) ** 0.03
    if total > 0 and (share := float((trues * outside).sum()) / total) > _MISSED_SHARE:
        monitor.warn(f"The µ-map misses the activity: {share:.0%} of the events are on lines outside it. {_ADVICE}")


def _own_axes(mu_map: Volume) -> Array | None:
    """The map's axes that run along x, y and z; None if it is turned against them."""
    steps = abs(mu_map.affine[:3, :3])
    axes = steps.argmax(axis=1)
    return axes if len(set(axes)) == 3 and np.allclose(steps.sum(axis=1), steps.max(axis=1), rtol=1e-5) else None


class _Planes:
    """Cuts through a map at constant z, as square images around the scanner's axis that hold all of its matter."""

    def __init__(self, mu_map: Volume, bin_width_mm: float) -> None:
        self._values, self._inverse = np.asarray(mu_map.values, np.float32), np.linalg.inv(mu_map.affine)
        steps = mu_map.affine[:3, :3]
        axial = int(np.argmax(abs(steps[2]) / np.linalg.norm(steps, axis=0)))
        self._flat = self._values.shape[axial] == 1
        if self._flat:
            self._inverse[axial] = 0
        self._axes = _own_axes(mu_map)
        self._step_mm = abs(steps[2, axial])

        # The matter lies within the columns that hold any, between the first and last plane that do.
        across = [axis for axis in range(3) if axis != axial]
        columns = np.argwhere(self._values.any(axis=axial))
        used = np.flatnonzero(self._values.any(axis=tuple(across)))
        if not len(used):
            raise InputError("--mu-map: the map is zero everywhere. Give a map of the attenuating body, or none.")
        ends = np.concatenate([np.insert(columns, axial, plane, axis=1) for plane in used[[0, -1]]])
        points = ends @ steps.T + mu_map.affine[:3, 3]
        voxel_mm = np.linalg.norm(steps[:, across], axis=0)
        radius_mm = np.hypot(points[:, 0], points[:, 1]).max() + 2 * voxel_mm.max()
        self._z_range_mm = (points[:, 2].min() - self._step_mm / 2, points[:, 2].max() + self._step_mm / 2)
        self.pixel_mm = float(max(min(bin_width_mm, *voxel_mm), 2 * radius_mm / _MAX_PIXELS))
        self.size = 2 * int(np.ceil(radius_mm / self.pixel_mm))

    def heights(self, grid: SinogramGrid, monitor: Monitor) -> Array:
        """(slices, samples): where to cut for each slice. One row stands for all if the map is a single plane."""
        if self._flat:
            return np.array([[np.mean(self._z_range_mm)]])
        low, high = grid.z_range_mm or self._z_range_mm
        samples = int(np.clip(round((high - low) / grid.slices / self._step_mm), 1, _MAX_PLANES_PER_SLICE))
        count = grid.slices * samples
        heights = (low + (np.arange(count) + 0.5) * (high - low) / count).reshape(grid.slices, samples)
        if grid.slices == 1 and samples > 1:
            monitor.warn(
                "One slice takes the mean attenuation over the planes of the µ-map, which is right only for a body "
                "that does not change along z. Use --slices for a quantitative image."
            )
        return heights

    def _weights(self, k: int, positions_mm: Array) -> Array:
        """(positions, voxels): linear interpolation along the map's axis k, which runs along one of the scanner's."""
        size, row = self._values.shape[k], self._inverse[k]
        index = row[np.argmax(abs(row[:3]))] * positions_mm[:, None] + row[3]
        tents = np.maximum(1 - abs(np.clip(index, 0, size - 1) - np.arange(size)), 0)
        return (tents * (abs(index - (size - 1) / 2) <= size / 2)).astype(np.float32)

    def at(self, z_mm: float) -> Array:
        """(x, y): linear between the voxels' centres, and zero beyond the map's outer faces."""
        axis = (np.arange(self.size) - (self.size - 1) / 2) * self.pixel_mm
        if self._axes is not None:  # The usual case takes three products.
            x, y, z = (self._weights(k, at) for k, at in zip(self._axes, (axis, axis, np.array([z_mm])), strict=True))
            used = np.flatnonzero(z[0])
            return x @ (self._values.transpose(self._axes)[..., used] @ z[0, used]) @ y.T
        from scipy.ndimage import map_coordinates

        index = [row[0] * axis[:, None] + (row[1] * axis + row[2] * z_mm + row[3]) for row in self._inverse[:3]]
        inside = np.all([abs(i - (n - 1) / 2) <= n / 2 for i, n in zip(index, self._values.shape, strict=True)], axis=0)
        image = np.zeros((self.size, self.size), np.float32)
        image[inside] = map_coordinates(self._values, [i[inside] for i in index], order=1, mode="nearest")
        return image
