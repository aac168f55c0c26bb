"""Sensitivity maps in files."""

from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._io.containers.arrays import in_memory
from rdsrebin._io.containers.hdf5_output import create_hdf5
from rdsrebin._io.containers.nifti import SINOGRAM_INTENT, NiftiWriter, sinogram_volume
from rdsrebin._io.maps.sinogram_files import SinogramArray, read_sinogram_array, sinogram_values
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._types import Array

MAP_ENDINGS = (".h5", ".hdf5", ".npz", ".npy", ".nii", ".nii.gz")
"""What `write_sensitivity` can write."""

_NAMES = ("sensitivity", "sens", "efficiency", "correction", "normalisation", "normalization", "norm")
_WIDEST_SCALE = 1e20


def map_label(source: Path | Any) -> str:
    """What messages call a map."""
    return str(source) if isinstance(source, Path) else "`sensitivity`"


def read_sensitivity(source: Path | Any, kind: str, monitor: Monitor) -> SensitivityMap:
    """A map from a file or an array, which holds values of the `kind` "efficiency" or "correction"."""
    label = map_label(source)
    if isinstance(source, Path):
        found = read_sinogram_array(source, _NAMES, monitor)
    else:
        found = SinogramArray(sinogram_values(label, in_memory(source, label).load(label)))
    values = found.values
    while values.ndim > 2 and 1 in (values.shape[0], values.shape[-1]):
        values = values[0] if values.shape[0] == 1 else values[..., 0]
    if values.ndim > 3:
        raise InputError(f"{label} has shape {values.shape}. Give a map with the axes (θ, s) or (z, θ, s).")
    values = _efficiencies(label, values, kind, monitor)
    return SensitivityMap(values, found.radius_mm, found.z_range_mm if values.ndim == 3 else None, found.on_bin_centres)


def write_sensitivity(path: Path, sensitivity: SensitivityMap) -> None:
    """Write a map in the format that the name's ending asks for. All but `.npy` keep its radius and z range."""
    values, name = sensitivity.values.astype(np.float32), path.name.lower()
    statements: dict[str, Any] = {
        **versions.stamp(versions.SENSITIVITY),
        "fov_radius_mm": sensitivity.radius_mm,
        "z_range_mm": sensitivity.z_range_mm,
        "on_bin_centres": sensitivity.on_bin_centres,
    }
    stated = {key: value for key, value in statements.items() if value is not None}
    require_map_ending(path)
    if name.endswith((".nii", ".nii.gz")):
        assert sensitivity.radius_mm, "a NIfTI map needs its radius"
        slices, angles, bins = (1, *values.shape)[-3:]
        grid = SinogramGrid(angles, bins, sensitivity.radius_mm, slices, sensitivity.z_range_mm)
        with NiftiWriter(path, None, "detection chance over (s, theta, z)", SINOGRAM_INTENT) as writer:
            writer.add(sinogram_volume(values, grid))
    elif name.endswith((".h5", ".hdf5")):
        with create_hdf5(path) as (file, _):
            file.attrs.update(stated)
            file["sensitivity"] = values
            file["sensitivity"].attrs["axes"] = "z theta s" if values.ndim == 3 else "theta s"
    else:
        with path.open("wb") as stream:  # given a name, NumPy would add its own ending to one in capitals
            if name.endswith(".npy"):
                np.save(stream, values)
            else:
                np.savez(stream, sensitivity=values, **stated)


def require_map_ending(path: Path) -> None:
    """Refuse a name under which no map can be written."""
    if not path.name.lower().endswith(MAP_ENDINGS):
        raise InputError(f"{path} names no format for a map. End it with one of {', '.join(MAP_ENDINGS)}.")


def _efficiencies(label: str, values: Array, kind: str, monitor: Monitor) -> Array:
    """Finite detection chances, with 0 for each dead bin. Works in place."""
    if negative := np.count_nonzero(values < 0):
        raise InputError(
            f"{label} has {negative:,} negative values, down to {np.nanmin(values):.3g}. "
            "A sensitivity cannot be negative: set dead bins to 0."
        )
    if missing := np.count_nonzero(unknown := np.isnan(values)):
        monitor.warn(f"{label} is NaN in {missing:,} of {values.size:,} bins. They are taken as dead.")
        values[unknown] = 0
    if kind == "correction":
        with np.errstate(over="ignore"):
            np.divide(1, values, out=values, where=values > 0)
    elif np.isinf(values).any():
        raise InputError(
            f"{label} has infinite values, as correction factors do in dead bins. "
            "Pass --sensitivity-kind correction, or set those bins to 0."
        )
    if not values.any():
        what = "dead (0 or infinite) everywhere, so the sensitivity is" if kind == "correction" else "a map that is"
        raise InputError(
            f"{label} is {what} zero everywhere. Nothing could be detected; check that it is the right file."
        )
    if not 1 / _WIDEST_SCALE < values.max() < _WIDEST_SCALE:
        raise InputError(f"{label} gives detection chances up to {values.max():.3g}. Scale it so that they are near 1.")
    return values
