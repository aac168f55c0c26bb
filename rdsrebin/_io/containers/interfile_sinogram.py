"""One arc-corrected segment of a sinogram in Interfile, as STIR reads and writes it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import as_text, opening_keys, time_keys
from rdsrebin._io.containers.projection_data import ProjectionData
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array, Frames


@dataclass(frozen=True)
class InterfileSinogram:
    """One segment, with its evenly spaced bin centres in radians and mm."""

    values: Array
    """(frames, z, θ, s)."""
    theta: Array
    s: Array
    z: Array
    slice_thickness_mm: float
    patient_position: str | None
    files: tuple[Path, ...]


def read_sinogram(path: Path, monitor: Monitor) -> InterfileSinogram:
    """The direct segment as line integrals, arc-corrected if it was not."""
    data = ProjectionData(path)
    if len(data.segments) > 1:
        monitor.warn(f"{path} has {len(data.segments)} segments, and only the direct one is used. Rebin it to use all.")
    values = np.stack([data.read(frame, data.segments[0]) for frame in range(data.frames)])
    if not np.isfinite(values).all():
        raise InputError(f"{data.files[1]} has values that are not finite. Check the header's byte order.")
    values, spacing = data.evenly_spaced(values, counts=False), data.plane_spacing_mm(data.segments[:1])
    _, planes, views, bins = values.shape
    return InterfileSinogram(
        values,
        np.arange(views) * np.pi / views + data.first_angle,
        (np.arange(bins) - bins // 2) * data.width_mm,
        (np.arange(planes) - (planes - 1) / 2) * spacing,
        spacing,
        data.header.patient_position,
        data.files,
    )


def stir_frame(sinogram: Array, grid: SinogramGrid) -> Array:
    """One frame as the (view, plane, bin) array of the data file.

    An even number of bins becomes an odd one, centred on the old edges: that keeps each row's sum and centroid.
    """
    values = sinogram.reshape(grid.slices, grid.angles, grid.bins).swapaxes(0, 1)
    if grid.bins % 2 == 0:
        padded = np.pad(values, [(0, 0), (0, 0), (1, 1)])
        values = (padded[..., 1:] + padded[..., :-1]) / 2
    return np.ascontiguousarray(values, "<f4")


def header_text(data_name: str, grid: SinogramGrid, frames: Frames | None, patient_position: str | None) -> str:
    """The header for a data file of `stir_frame` arrays: one arc-corrected segment of a nominal scanner."""
    bins, width_cm = grid.bins | 1, f"{grid.bin_width_mm / 10:.9g}"
    keys = opening_keys(data_name, grid.z.mean(), patient_position) | {
        "!PET STUDY (General)": "",
        "!PET data type": "Emission",
        "applied corrections": "{arc correction}",
        "!number format": "float",
        "!number of bytes per pixel": 4,
        "number of dimensions": 4,
        "matrix axis label [4]": "segment",
        "!matrix size [4]": 1,
        "matrix axis label [3]": "view",
        "!matrix size [3]": grid.angles,
        "matrix axis label [2]": "axial coordinate",
        "!matrix size [2]": f"{{{grid.slices}}}",
        "matrix axis label [1]": "tangential coordinate",
        "!matrix size [1]": bins,
        "minimum ring difference per segment": "{0}",
        "maximum ring difference per segment": "{0}",
        "Scanner parameters": "",
        "Scanner type": "Unknown",
        "Number of rings": grid.slices,
        "Number of detectors per ring": 2 * grid.angles,
        "Inner ring diameter (cm)": f"{1.25 * bins * grid.bin_width_mm / 10:.9g}",
        "Average depth of interaction (cm)": 0,
        "Distance between rings (cm)": f"{(grid.slice_thickness_mm or grid.bin_width_mm) / 10:.9g}",
        "Default bin size (cm)": width_cm,
        "View offset (degrees)": 0,
        "Maximum number of non-arc-corrected bins": bins,
        "Default number of arc-corrected bins": bins,
        "end scanner parameters": "",
        "effective central bin size (cm)": width_cm,
    }
    return as_text(keys | time_keys(frames, 4 * grid.angles * grid.slices * bins))
