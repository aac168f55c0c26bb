"""Attenuation maps from NIfTI, Interfile, MetaImage and Analyze."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.containers.interfile_image import read_image
from rdsrebin._io.containers.metaimage import is_metaimage, read_metaimage
from rdsrebin._io.containers.nifti import analyze_pair, is_nifti, read_analyze, read_volume
from rdsrebin._io.files import read_head
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.orientation import to_ras
from rdsrebin._types import Array

_WATER = "water is 0.096 per cm"


def read_mu_map(path: Path, patient_position: str | None, monitor: Monitor) -> tuple[Volume, tuple[Path, ...]]:
    """A map in 1/cm as a volume in 1/mm in the event file's frame, and the files that it was read from.

    If the events state `patient_position`, NIfTI is in RAS and MetaImage in LPS. Else both are in the events' frame,
    as Interfile and Analyze always are.
    """
    head = read_head(path)
    files: tuple[Path, ...] = (path,)
    frame, placed = to_ras(patient_position), True
    if is_interfile(head):
        header = Header(path)
        volume, files, frame = read_image(header), (path, header.data_file()), np.eye(4)
    elif is_nifti(path):
        volume = read_volume(path)
    elif pair := analyze_pair(path):
        (volume, placed), files = read_analyze(*pair), pair
        frame = frame if placed else np.eye(4)
    elif is_metaimage(head):
        volume, placed, files = read_metaimage(path)
        if patient_position:
            frame = frame @ np.diag([-1, -1, 1, 1])
        else:
            monitor.notice(f"The events state no patient position, so the x, y and z of {path} are taken as theirs.")
    else:
        raise InputError(
            f"{path} is no NIfTI, Interfile, MetaImage or Analyze image. Give --mu-map one of those, by its header."
        )
    if not placed:
        monitor.warn(
            f"{path} does not say where it lies, so it is centred on the origin with its axes as stored. Check it "
            "against the image, or save it as NIfTI with an affine."
        )
    return Volume(_per_millimetre(path, volume.values, monitor), frame @ volume.affine), files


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
