"""Expected randoms or scatter from a file, brought to the frames, slices and radius of a fit."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import is_interfile
from rdsrebin._io.containers.projection_data import ProjectionData, overlaps
from rdsrebin._io.files import read_head
from rdsrebin._io.maps.sinogram_files import SinogramArray, read_sinogram_array
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


def read_background(
    path: Path, kind: str, grid: SinogramGrid, frames: int, monitor: Monitor, max_ring_difference: int | None = None
) -> tuple[Array, tuple[Path, ...]]:
    """Expected "randoms" or "scatter" in each bin, shaped (frames or 1, slices or 1, θ, s), and the files read."""
    files: tuple[Path, ...] = (path,)

    def checked(values: Array) -> Array:
        if not (np.isfinite(values).all() and values.min() >= 0):
            raise InputError(f"{path} has negative values or NaN. Give the expected {kind} in each bin, 0 or more.")
        return values

    if is_interfile(read_head(path)):
        data = ProjectionData(path)
        segments, files = data.segments_up_to(max_ring_difference, monitor), data.files
        stack = np.stack([data.ssrb(frame, segments, checked) for frame in range(data.frames)])
        found = SinogramArray(*data.on_grid(stack))
    else:
        found = read_sinogram_array(path, (kind, "sinogram"), monitor)
        checked(found.values)
    if found.z_range_mm and grid.z_range_mm and not np.allclose(found.z_range_mm, grid.z_range_mm, atol=0.01):
        low, high = found.z_range_mm
        raise InputError(
            f"{path} covers another z range than the fit. Pass --z-range {low:g} {high:g}, or resample it."
        )
    values = _by_frame_and_slice(path, found.values, frames, grid.slices, monitor)
    return _over_radius(values, found.radius_mm or grid.radius_mm, grid.radius_mm), files


def _by_frame_and_slice(path: Path, values: Array, frames: int, slices: int, monitor: Monitor) -> Array:
    leading = values.shape[:-2]
    if len(leading) == 1 and leading[0] == frames > 1:
        if frames == slices:
            raise InputError(
                f"{path} has shape {values.shape}, and the fit has {frames} frames as well as {slices} slices. "
                "Save it with the four axes (frame, z, θ, s), with length 1 for the one that it lacks."
            )
        leading = (frames, 1)
    leading = (1, 1, *leading)[-max(len(leading), 2) :]
    if len(leading) > 2 or leading[0] not in (1, frames) or (slices > 1 and leading[1] not in (1, slices)):
        raise InputError(
            f"{path} has shape {values.shape}, but the fit has {frames} frame(s) of {slices} slice(s). "
            "Give the axes (frame, z, θ, s); the first two may be left out or have length 1."
        )
    values = values.reshape(*leading, *values.shape[-2:])
    if leading[1] > slices:
        monitor.notice(f"Adding up the {leading[1]} planes of {path}, as the fit has one slice.")
        return values.sum(axis=1, keepdims=True)
    return values


def _over_radius(values: Array, own_mm: float, radius_mm: float) -> Array:
    """Counts in bins that span ±`own_mm`, shared by overlap among as many bins that span ±`radius_mm`."""
    if np.isclose(own_mm, radius_mm, rtol=1e-4):
        return values
    edges = np.linspace(-1, 1, values.shape[-1] + 1)
    return values @ (overlaps(own_mm * edges, radius_mm * edges) / (2 * own_mm / values.shape[-1])).astype(np.float32)
