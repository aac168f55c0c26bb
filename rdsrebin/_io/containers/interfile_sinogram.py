"""Arc-corrected sinograms in Interfile, as STIR reads and writes them.

STIR puts s = 0 at index `bins div 2`, so an even number of bins lies half a bin off centre.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array, Frames
from rdsrebin._version import __version__

_ORIENTATIONS = {"HF": "head_in", "FF": "feet_in"}
_ROTATIONS = {"S": "supine", "P": "prone"}
_AXES = ("axialcoordinate", "view", "tangentialcoordinate")


@dataclass(frozen=True)
class InterfileSinogram:
    """One segment, with its bin centres in radians and mm. The planes are centred on the scanner."""

    values: Array
    """(frames, z, θ, s)."""
    theta: Array
    s: Array
    z: Array
    slice_thickness_mm: float
    patient_position: str | None
    files: tuple[Path, ...]


def read_sinogram(path: Path, monitor: Monitor) -> InterfileSinogram:
    """The direct segment of an arc-corrected sinogram."""
    header = Header(path)
    labels = [header.word(f"matrix axis label [{axis}]", "") for axis in (3, 2, 1)]
    if sorted(labels) != sorted(_AXES) or labels[2] != _AXES[2] or header.integer("number of dimensions", 4) != 4:
        raise InputError(
            f"{path} is not projection data with segments, views, planes and bins. Give such a .hs header."
        )
    if "arccorrection" not in header.word("applied corrections", "{arc correction}"):
        raise InputError(f"{path} is not arc-corrected, so its bins are unevenly spaced. Arc-correct it first.")
    views = header.integer(f"matrix size [{3 - labels.index('view')}]", least=1)
    bins = header.integer("matrix size [1]", least=1)
    planes, planes_before, all_planes, spacing = _direct_segment(header, 3 - labels.index(_AXES[0]), monitor)
    width = 10 * header.number("effective central bin size (cm)", header.number("default bin size (cm)", 0))
    if width <= 0 or spacing <= 0:
        raise InputError(f"{path} gives no 'effective central bin size (cm)' or 'distance between rings (cm)'. Add it.")

    frames = max(header.integer("number of time frames", 1), 1)
    stack = []
    for frame in range(frames):
        shape = (planes, views, bins) if labels[0] == _AXES[0] else (views, planes, bins)
        values = header.read_array(shape, frame, all_planes * views * bins, planes_before * views * bins)
        stack.append(values if labels[0] == _AXES[0] else values.swapaxes(0, 1))
    if not all(np.isfinite(values).all() for values in stack):
        raise InputError(f"{header.data_file()} has values that are not finite. Check the header's byte order.")
    return InterfileSinogram(
        np.stack(stack),
        np.arange(views) * np.pi / views + _first_angle(header, views),
        (np.arange(bins) - bins // 2) * width,
        (np.arange(planes) - (planes - 1) / 2) * spacing,
        spacing,
        _patient_position(header),
        (path, header.data_file()),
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
    """The header for a data file of `stir_frame` arrays."""
    bins, width_cm = grid.bins | 1, f"{grid.bin_width_mm / 10:.9g}"
    keys: dict[str, object] = {
        "!INTERFILE": "",
        f"; rdsrebin {__version__}, layout 1; z of the scanner's centre in the event file (mm)": f"{grid.z.mean():.6g}",
        "!imaging modality": "PT",
        "name of data file": data_name,
        "originating system": "Unknown",
        "!GENERAL DATA": "",
        "!GENERAL IMAGE DATA": "",
        "!type of data": "PET",
        "imagedata byte order": "LITTLEENDIAN",
    }
    if patient_position:
        keys["patient orientation"] = _ORIENTATIONS[patient_position[:2]]
        keys["patient rotation"] = _ROTATIONS[patient_position[2]]
    keys |= {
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
        "number of time frames": len(frames) if frames else 1,
    }
    for index, (start, duration) in enumerate(frames or ()):
        keys[f"image relative start time (sec)[{index + 1}]"] = f"{start:.12g}"
        keys[f"image duration (sec)[{index + 1}]"] = f"{duration:.12g}"
        keys[f"data offset in bytes[{index + 1}]"] = 4 * index * grid.angles * grid.slices * bins
    keys["!END OF INTERFILE"] = ""
    return "".join(f"{key} := {value}".rstrip() + "\n" for key, value in keys.items())


def _direct_segment(header: Header, axis: int, monitor: Monitor) -> tuple[int, int, int, float]:
    """The planes of the segment with ring difference 0, those stored before it, those of all, and their spacing."""
    planes = header.numbers(f"matrix size [{axis}]")
    least, most = (header.numbers(f"{end} ring difference per segment") for end in ("minimum", "maximum"))
    direct = [index for index, (low, high) in enumerate(zip(least, most, strict=False)) if low <= 0 <= high]
    whole = all(count >= 1 and count.is_integer() for count in planes)
    if not (direct and whole and len(planes) == len(least) == len(most) == header.integer("matrix size [4]")):
        raise InputError(
            f"{header.path}: its lists of planes and ring differences describe no segment 0. Correct them."
        )
    if len(planes) > 1:
        monitor.warn(f"{header.path} has {len(planes)} segments, and only the direct one is used. Rebin it to use all.")
    index = direct[0]
    spacing = 10 * header.number("distance between rings (cm)", 0) / (1 if least[index] == most[index] else 2)
    return int(planes[index]), int(sum(planes[:index])), int(sum(planes)), spacing


def _first_angle(header: Header, views: int) -> float:
    """The stated offset, and the shift to the middle of the views that were mashed into one."""
    detectors = header.integer("number of detectors per ring", 2 * views, least=1)
    mashed = detectors // (2 * views) if detectors % (2 * views) == 0 else 1
    return math.radians(header.number("view offset (degrees)", 0)) + (mashed - 1) * math.pi / detectors


def _patient_position(header: Header) -> str | None:
    first = [
        key for key, word in _ORIENTATIONS.items() if word.replace("_", "") == header.word("patient orientation", "")
    ]
    lying = [key for key, word in _ROTATIONS.items() if word == header.word("patient rotation", "")]
    return first[0] + lying[0] if first and lying else None
