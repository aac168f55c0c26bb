"""Images in Interfile, as STIR reads and writes them."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, as_text, opening_keys, time_keys
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.orientation import to_ras
from rdsrebin._types import Frames


def read_image(header: Header) -> Volume:
    """An image laid out as STIR does: x = y = 0 at index n div 2, and the planes centred on the scanner.

    So an offset along x or y is the first voxel's place, but one along z is a shift from the centred place.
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
    affine[2, 3] = (
        (header.centre_mm or 0) + header.number("first pixel offset (mm) [3]", 0) - (shape[2] - 1) / 2 * steps[2]
    )
    return Volume(header.read_array(tuple(shape[::-1])).T, affine)


def write_image(
    path: Path, data: Path, image: Volume, units: str, frame: Frames | None, patient_position: str | None
) -> None:
    """The header and the (z, y, x) data of one image, whose axes run along the scanner's x, y and z."""
    affine, shape = to_ras(patient_position) @ image.affine, image.values.shape
    steps, first = affine.diagonal()[:3], affine[:3, 3]
    assert (steps > 0).all(), "images are indexed in the event file's own directions"
    keys = opening_keys(data.name, first[2] + (shape[2] - 1) / 2 * steps[2], patient_position) | {
        "; unit of the values": units,
        "!PET STUDY (General)": "",
        "!PET data type": "Image",
        "process status": "Reconstructed",
        "!number format": "float",
        "!number of bytes per pixel": 4,
        "number of dimensions": 3,
    }
    for axis, (label, size, step, offset) in enumerate(zip("xyz", shape, steps, (*first[:2], 0), strict=True), 1):
        keys[f"matrix axis label [{axis}]"] = label
        keys[f"!matrix size [{axis}]"] = size
        keys[f"scaling factor (mm/pixel) [{axis}]"] = f"{step:.9g}"
        keys[f"first pixel offset (mm) [{axis}]"] = f"{offset:.9g}"
    path.write_text(as_text(keys | time_keys(frame, 0)), "ascii")
    data.write_bytes(np.ascontiguousarray(image.values.T, "<f4").data)
