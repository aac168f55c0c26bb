"""The user's own activity image."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import NPY_MAGIC, numpy_arrays
from rdsrebin._io.containers.nifti import is_nifti, read_volume
from rdsrebin._io.files import read_head, reading
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.simulation.bodies import Body
from rdsrebin._pet.simulation.phantoms import Pixels
from rdsrebin._pet.voxels import voxel_edges
from rdsrebin._types import Array

_PICTURE_MAGIC = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*")
_FILL = 0.9


def read_phantom(path: Path, fov_radius_mm: float) -> Pixels | Body:
    """A NIfTI image where its affine puts it; an array or a picture scaled to fill the field of view, row 0 at +y."""
    if is_nifti(path):
        return _placed(path)
    head = read_head(path)
    if head.startswith(NPY_MAGIC):
        rows = numpy_arrays(path)["array"].load(str(path))
    elif head.startswith(_PICTURE_MAGIC):
        from PIL import Image

        with reading(path, "a picture"), Image.open(path) as picture:
            opacity = np.asarray(picture.convert("RGBA"))[..., 3] / 255 if picture.has_transparency_data else 1
            rows = np.asarray(picture.convert("F")) * opacity
    else:
        raise InputError(f"{path} is no image. Give a .npy array, a NIfTI image, or a PNG, JPEG or TIFF picture.")
    rows = np.squeeze(rows)
    if rows.ndim != 2 or rows.dtype.kind not in "fiub":
        raise InputError(
            f"{path} holds {rows.dtype} values of shape {rows.shape}. Save one slice of numbers, or a NIfTI volume."
        )
    return Pixels.filling(_activity(path, rows)[::-1].T, _FILL * fov_radius_mm)


def read_slice(path: Path) -> Pixels:
    """A NIfTI image of one slice whose axes run along x and y."""
    phantom = _placed(path)
    if isinstance(phantom, Body):
        raise InputError(f"{path} has shape {phantom.activity.values.shape}. Save one slice of it.")
    return phantom


def aligned(path: Path, volume: Volume) -> Volume:
    """The same voxels with their axes ascending along x, y and z. `path` is for the message."""
    steps = volume.affine[:3, :3]
    order = np.abs(steps).argmax(axis=1)
    sizes = steps[range(3), order]
    if len(set(order)) < 3 or np.abs(steps[:, order] - np.diag(sizes)).max() > 1e-4 * np.abs(sizes).min():
        raise InputError(f"{path} is not aligned with x, y and z. Resample it to transverse slices that are.")
    values, affine = volume.values.transpose(order), np.diag([*np.abs(sizes), 1])
    affine[:3, 3] = volume.affine[:3, 3] + np.minimum(sizes, 0) * np.subtract(values.shape, 1)
    return Volume(np.flip(values, tuple(np.flatnonzero(sizes < 0))), affine)


def _placed(path: Path) -> Pixels | Body:
    volume = aligned(path, read_volume(path))
    if volume.values.shape[2] > 1:
        return Body(Volume(_activity(path, volume.values), volume.affine))
    return Pixels(_activity(path, volume.values[..., 0]), *voxel_edges(volume)[:2])


def _activity(path: Path, values: Array) -> Array:
    if not (np.isfinite(values).all() and values.min(initial=0) >= 0 and values.any()):
        raise InputError(f"{path} is all zero, or has values that are negative or not finite. Give an activity image.")
    return values.astype(float if values.ndim == 2 else np.float32)
