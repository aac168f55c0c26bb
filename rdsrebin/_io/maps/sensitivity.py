"""Sensitivity maps in files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._io.containers.arrays import in_memory
from rdsrebin._io.containers.hdf5_output import create_hdf5
from rdsrebin._io.containers.interfile import is_interfile
from rdsrebin._io.containers.nifti import SINOGRAM_INTENT, NiftiWriter, sinogram_volume
from rdsrebin._io.containers.projection_data import ProjectionData
from rdsrebin._io.files import read_head
from rdsrebin._io.maps.sinogram_files import SinogramArray, read_sinogram_array, sinogram_values
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap
from rdsrebin._types import Array

MAP_ENDINGS = (".h5", ".hdf5", ".npz", ".npy", ".nii", ".nii.gz")
"""What `write_sensitivity` can write."""

_NAMES = ("sensitivity", "sens", "efficiency", "correction", "normalisation", "normalization", "norm")
_WIDEST_SCALE = 1e20
_STIR_DEAD = 1e-15
"""STIR gives a dead bin the correction factor 1e20."""


@dataclass(frozen=True)
class Placement:
    """What else is known of the scan. A sinogram of STIR's needs it, since it counts z from the scanner's centre."""

    scanner: Scanner | None = None
    z_range_mm: tuple[float, float] | None = None
    max_ring_difference: int | None = None


def map_label(source: Path | Any) -> str:
    """What messages call a map."""
    return str(source) if isinstance(source, Path) else "`sensitivity`"


def read_sensitivity(
    source: Path | Any, kind: str, monitor: Monitor, placement: Placement | None = None
) -> SensitivityMap:
    """A map from a file or an array, which holds values of the `kind` "efficiency" or "correction"."""
    label = map_label(source)
    if isinstance(source, Path) and is_interfile(read_head(source)):
        return _from_stir(ProjectionData(source), kind, placement or Placement(), monitor)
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
    _require_scale(label, values, kind)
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


def _from_stir(data: ProjectionData, kind: str, placement: Placement, monitor: Monitor) -> SensitivityMap:
    """STIR's efficiency is a bin's counts over its line integral. So it adds up over segments, as counts do."""
    label, scanner, limit = str(data.header.path), placement.scanner, placement.max_ring_difference
    if data.frames > 1:
        raise InputError(f"{label} has {data.frames} time frames, where one map is needed. Give one frame of it.")
    segments = data.segments_up_to(limit, monitor)
    own = data.ssrb(0, segments, lambda values: _efficiencies(label, values, kind, monitor))
    if kind == "correction":
        own[own < _STIR_DEAD] = 0
    _require_scale(label, own, kind)
    same_rings = scanner and len(scanner.layout.ring_z) == data.header.integer("number of rings", 0)
    if scanner and same_rings and (steepest := segments[-1].steepest) < scanner.ring_limit(limit):
        monitor.warn(
            f"{label} covers ring differences up to {steepest}, but the fit uses those up to "
            f"{scanner.ring_limit(limit)}, so the level along z will be wrong. Pass --max-ring-difference {steepest}."
        )
    values, radius_mm = data.on_grid(own)
    if len(own) == 1:
        return SensitivityMap(values[0], radius_mm, files=data.files)
    spacing = data.plane_spacing_mm(segments)
    low, high = _z_range(data, len(own) * spacing, placement, monitor)
    lors = None
    if (lines := data.lors()) and scanner and scanner.default_grid(limit).slices == len(own):
        mass = own.reshape(len(own), -1) * np.float32(data.width_mm * np.pi / data.views)
        live, z = mass.any(axis=0), low + (np.arange(len(own)) + 0.5) * spacing
        lors = LorSensitivity(lines[0][live], lines[1][live], mass.compress(live, axis=1), z, spacing)
    return SensitivityMap(values, radius_mm, (low, high), lors=lors, files=data.files)


def _z_range(data: ProjectionData, length_mm: float, placement: Placement, monitor: Monitor) -> tuple[float, float]:
    """Where STIR's planes lie in the event file."""
    centre, asked = data.header.centre_mm, placement.z_range_mm
    if centre is None and asked and abs(asked[1] - asked[0] - length_mm) < 1e-4 * length_mm:
        return asked
    if centre is None and placement.scanner:
        centre = float(placement.scanner.layout.ring_z[[0, -1]].mean())
    if centre is None:
        centre = 0.0
        monitor.notice(
            f"Taking the planes of {data.header.path} as centred on z = 0. To move them, pass --scanner, or a "
            f"--z-range of their length, {length_mm:g} mm."
        )
    return centre - length_mm / 2, centre + length_mm / 2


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
    return values


def _require_scale(label: str, values: Array, kind: str) -> None:
    if not values.any():
        what = "dead (0 or infinite) everywhere, so the sensitivity is" if kind == "correction" else "a map that is"
        raise InputError(
            f"{label} is {what} zero everywhere. Nothing could be detected; check that it is the right file."
        )
    if not 1 / _WIDEST_SCALE < values.max() < _WIDEST_SCALE:
        other = ", or pass --sensitivity-kind correction" if kind != "correction" and values.max() > 1 else ""
        raise InputError(
            f"{label} gives detection chances up to {values.max():.3g}. Scale it so that they are near 1{other}."
        )
