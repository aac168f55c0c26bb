"""The user's own activity image."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import NPY_MAGIC, numpy_arrays
from rdsrebin._io.containers.nifti import is_nifti, read_volume
from rdsrebin._io.files import read_head, reading
from rdsrebin._pet.simulation.phantoms import Pixels
from rdsrebin._types import Array

_PICTURE_MAGIC = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*")
_FILL = 0.9


def read_phantom(path: Path, fov_radius_mm: float) -> Pixels:
    """A NIfTI slice where its affine puts it; an array or a picture scaled to fill the field of view, row 0 at +y."""
    if is_nifti(path):
        return read_slice(path)
    head = read_head(path)
    if head.startswith(NPY_MAGIC):
        rows = numpy_arrays(path)["array"].load(str(path))
    elif head.startswith(_PICTURE_MAGIC):
        from PIL import Image

        with reading(path, "a picture"), Image.open(path) as picture:
            opacity = np.asarray(picture.convert("RGBA"))[..., 3] / 255 if picture.has_transparency_data else 1
            rows = np.asarray(picture.convert("F")) * opacity
    else:
        raise InputError(f"{path} is no image. Give a .npy array, a NIfTI slice, or a PNG, JPEG or TIFF picture.")
    return Pixels.filling(_activity(path, np.squeeze(rows))[::-1].T, _FILL * fov_radius_mm)


def read_slice(path: Path) -> Pixels:
    """A NIfTI image of one slice whose axes run along x and y."""
    volume = read_volume(path)
    values = _activity(path, volume.values[..., 0] if volume.values.shape[2] == 1 else volume.values)
    steps, origin = volume.affine[:2, :2], volume.affine[:2, 3]
    if np.abs(steps[0, 1]) > np.abs(steps[0, 0]):
        values, steps = values.T, steps[:, ::-1]
    if not np.abs(steps[[0, 1], [1, 0]]).max() < 1e-4 * np.abs(steps.diagonal()).min():
        raise InputError(f"{path} is not aligned with x and y. Resample it to a transverse slice that is.")
    edges = [origin[axis] + (np.arange(values.shape[axis] + 1) - 0.5) * steps[axis, axis] for axis in (0, 1)]
    return Pixels(np.flip(values, tuple(np.flatnonzero(steps.diagonal() < 0))), *map(np.sort, edges))


def _activity(path: Path, values: Array) -> Array:
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise InputError(f"{path} holds {values.dtype} values of shape {values.shape}. Save one slice of real numbers.")
    values = values.astype(float)
    if not (np.isfinite(values).all() and values.min(initial=0) >= 0 and values.any()):
        raise InputError(f"{path} is all zero, or has values that are negative or not finite. Give an activity image.")
    return values
