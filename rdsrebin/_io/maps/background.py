"""Expected randoms or scatter from a file, brought to the frames, slices and radius of a fit."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import is_interfile
from rdsrebin._io.containers.interfile_sinogram import read_sinogram
from rdsrebin._io.files import read_head
from rdsrebin._io.maps.sinogram_files import SinogramArray, read_sinogram_array
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


def read_background(
    path: Path, kind: str, grid: SinogramGrid, frames: int, monitor: Monitor
) -> tuple[Array, tuple[Path, ...]]:
    """Expected "randoms" or "scatter" in each bin, shaped (frames or 1, slices or 1, θ, s), and the files read."""
    files: tuple[Path, ...] = (path,)
    if is_interfile(read_head(path)):
        stir = read_sinogram(path, monitor)
        if len(stir.s) < 2 or abs(stir.theta[0]) > 0.5001 * np.pi / len(stir.theta):
            raise InputError(f"{path} has a view offset of over half a view, or one bin. Resample it with no offset.")
        found, files = SinogramArray(stir.values), stir.files
        half = (stir.s[1] - stir.s[0]) / 2
        extent = (stir.s[0] - half, stir.s[-1] + half)
    else:
        found = read_sinogram_array(path, (kind, "sinogram"), monitor)
        extent = (-(radius := found.radius_mm or grid.radius_mm), radius)
    if not (np.isfinite(found.values).all() and found.values.min() >= 0):
        raise InputError(f"{path} has negative values or NaN. Give the expected {kind} in each bin, 0 or more.")
    if found.z_range_mm and grid.z_range_mm and not np.allclose(found.z_range_mm, grid.z_range_mm, atol=0.01):
        low, high = found.z_range_mm
        raise InputError(
            f"{path} covers another z range than the fit. Pass --z-range {low:g} {high:g}, or resample it."
        )
    values = _by_frame_and_slice(path, found.values, frames, grid.slices, monitor)
    return _over_radius(values, extent, grid.radius_mm), files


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


def _over_radius(values: Array, extent: tuple[float, float], radius_mm: float) -> Array:
    """Counts in bins that span `extent`, shared by overlap among as many bins that span ±radius."""
    if np.allclose(extent, (-radius_mm, radius_mm), rtol=1e-5):
        return values
    count = values.shape[-1]
    old, new = np.linspace(*extent, count + 1)[:, None], np.linspace(-radius_mm, radius_mm, count + 1)
    overlap = np.maximum(np.minimum(old[1:], new[1:]) - np.maximum(old[:-1], new[:-1]), 0)
    return values @ (overlap / (old[1] - old[0])).astype(np.float32)
