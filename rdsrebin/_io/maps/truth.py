"""The true sinogram that `compare` scores against."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.maps.sinogram_files import read_sinogram_array
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


def read_truth(path: Path, grid: SinogramGrid, frames: int, monitor: Monitor) -> tuple[Array, SinogramGrid]:
    """Values (frames or 1, [z,] θ, s) no coarser than the grid, and their extent: the grid's, unless the file says."""
    found = read_sinogram_array(path, ("truth", "sinogram"), monitor)
    values, ndim = found.values, len(grid.shape)
    if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
        raise InputError(f"{path} is all zero, or has values that are negative or not finite. Give a true sinogram.")
    if ndim == 2 and frames == 1 and values.ndim == 3:
        values = values.sum(axis=0)  # one slice takes events of any z
    values = values[None] if values.ndim == ndim else values
    if values.ndim != ndim + 1 or len(values) not in (1, frames) or np.less(values.shape[1:], grid.shape).any():
        axes = "(z, θ, s)" if ndim == 3 else "(θ, s)"
        raise InputError(
            f"{path} has shape {found.values.shape}, but the sinogram has {grid.shape}. Give a truth with the axes "
            f"{axes} and at least as many bins{f', once or for each of {frames} frames' if frames > 1 else ''}, "
            "or lower --angles and --bins."
        )
    extent = replace(grid, radius_mm=found.radius_mm or grid.radius_mm, z_range_mm=found.z_range_mm or grid.z_range_mm)
    if extent.radius_mm < grid.radius_mm * (1 - 1e-6):
        raise InputError(
            f"{path} covers a radius of {extent.radius_mm:g} mm, and the sinogram {grid.radius_mm:g} mm. "
            f"Pass --radius {extent.radius_mm:g}."
        )
    return values, extent
