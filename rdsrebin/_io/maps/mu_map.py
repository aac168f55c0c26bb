"""Attenuation maps from NIfTI and Interfile."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.containers.nifti import is_nifti, read_volume
from rdsrebin._io.files import read_head
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.orientation import to_ras
from rdsrebin._types import Array

_WATER = "water is 0.096 per cm"


def read_mu_map(path: Path, patient_position: str | None, monitor: Monitor) -> tuple[Volume, tuple[Path, ...]]:
    """A map in 1/cm as a volume in 1/mm in the event file's frame, and the files that it was read from.

    A NIfTI affine leads to the frame of this tool's own images: RAS if the events state `patient_position`, else the
    events' frame. An Interfile image is in the scanner's frame already.
    """
    files: tuple[Path, ...] = (path,)
    if is_interfile(read_head(path)):
        header = Header(path)
        volume, files = _interfile_volume(header), (path, header.data_file())
    elif is_nifti(path):
        volume = read_volume(path)
        volume = Volume(volume.values, to_ras(patient_position) @ volume.affine)
    else:
        raise InputError(f"{path} is neither a NIfTI image nor an Interfile header. Give --mu-map one of those.")
    return Volume(_per_millimetre(path, volume.values, monitor), volume.affine), files


def _interfile_volume(header: Header) -> Volume:
    """An image laid out as STIR does: x = y = 0 at index n div 2, and the planes centred on the scanner.

    STIR counts z from the first plane, so only an offset other than 0 is a position along z.
    """
    labels = [header.word(f"matrix axis label [{axis}]", label) for axis, label in enumerate("xyz", 1)]
    if labels != ["x", "y", "z"] or header.integer("number of time frames", 1) > 1:
        raise InputError(f"{header.path} is not one image with the axes x, y, z. Give --mu-map an image in 1/cm.")
    shape = [header.integer(f"matrix size [{axis}]", 1 if axis == 3 else None, least=1) for axis in (1, 2, 3)]
    steps = [header.number(f"scaling factor (mm/pixel) [{axis}]") for axis in (1, 2)]
    steps.append(header.number("scaling factor (mm/pixel) [3]", steps[0] if shape[2] == 1 else None))
    if min(steps) <= 0:
        raise InputError(f"{header.path} gives a voxel size of {min(steps):g} mm. Correct its scaling factors.")
    affine = np.diag([*steps, 1.0])
    for axis in (0, 1):
        affine[axis, 3] = header.number(f"first pixel offset (mm) [{axis + 1}]", -(shape[axis] // 2) * steps[axis])
    affine[2, 3] = header.number("first pixel offset (mm) [3]", 0) or -(shape[2] - 1) / 2 * steps[2]
    return Volume(header.read_array(tuple(shape[::-1])).T, affine)


def _per_millimetre(path: Path, values: Array, monitor: Monitor) -> Array:
    """Check that the values can be in 1/cm, and convert them in place."""
    if missing := np.count_nonzero(unknown := ~np.isfinite(values)):
        monitor.warn(f"{path} has {missing:,} voxels that are not finite. They are taken as air.")
        values[unknown] = 0
    least, matter = float(values.min()), values[values > 0]
    dense = float(np.quantile(matter[:: matter.size // 100_000 + 1], 0.99)) if matter.size else 0.0
    if least < -50 or dense > 5:
        raise InputError(
            f"{path} has values from {least:.4g} to {values.max():.4g}, which look like Hounsfield units or scaled "
            f"integers. Convert it to attenuation coefficients at 511 keV in 1/cm; {_WATER}."
        )
    if not dense:
        monitor.warn(f"{path} has no positive value, so it corrects nothing. Check that it is the right file.")
    elif dense < 0.025:
        monitor.warn(f"{path} hardly exceeds {dense:.2g}, which looks like 1/mm; {_WATER}. If so, multiply it by 10.")
    elif dense > 0.5:
        monitor.warn(f"{path} reaches {dense:.2g} per cm, denser than any tissue; {_WATER}. Check its unit.")
    if least < -0.01 * dense:
        monitor.warn(f"{path} has {np.count_nonzero(values < 0):,} negative voxels. They are taken as air.")
    np.maximum(values, 0, out=values)
    values *= 0.1
    return values
