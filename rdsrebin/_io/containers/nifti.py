"""NIfTI files: images and sinograms out, a frame at a time, and volumes in."""

import math
import struct
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from isal import isal_zlib

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import open_bytes, unpacked_head
from rdsrebin._io.files import reading
from rdsrebin._io.memory import require_memory
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._types import Array

SINOGRAM_INTENT = "sinogram 1"
"""The `intent_name` of a file whose axes are (s, θ, z, frame), with the version of that layout."""

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_DATA_OFFSET = 352


class NiftiWriter:
    """Writes float32 volumes of one shape and affine, gzipped if the name ends in `.gz`.

    With `frames` the file has a fourth axis of that length, and `add` is called once for each.
    """

    def __init__(self, path: Path, frames: int | None, units: str, intent: str = "") -> None:
        self._frames, self._units, self._intent = frames, units, intent
        self._written = 0
        self._file = path.open("wb")
        self._packer = isal_zlib.compressobj(1, wbits=31) if path.suffix.lower() == ".gz" else None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._file:
            if kind is None and self._written != (self._frames or 1):
                raise ValueError(f"{self._written} of {self._frames or 1} frames were written to {self._file.name}")
            if kind is None and self._packer:
                self._file.write(self._packer.flush())

    def add(self, volume: Volume) -> None:
        """The next frame, indexed (x, y, z)."""
        if not self._written:
            self._write(self._header(volume))
        for plane in volume.values.T:
            self._write(np.ascontiguousarray(plane, "<f4").tobytes())
        self._written += 1

    def _write(self, data: bytes) -> None:
        self._file.write(self._packer.compress(data) if self._packer else data)

    def _header(self, volume: Volume) -> bytes:
        """Packed here, since importing nibabel takes longer than writing a whole volume."""
        shape = (*volume.values.shape, self._frames) if self._frames else volume.values.shape
        affine, header = volume.affine, bytearray(_DATA_OFFSET)
        handedness, steps, quaternion = _qform(affine[:3, :3])
        for offset, layout, values in (
            (0, "i", [348]),  # sizeof_hdr
            (40, "8h", [len(shape), *shape, *[1] * (7 - len(shape))]),  # dim
            (70, "2h", [16, 32]),  # datatype float32, bitpix
            (76, "8f", [handedness, *steps, 0, 1, 1, 1]),  # pixdim; frames differ in length, so the sidecar has theirs
            (108, "3f", [_DATA_OFFSET, 1, 0]),  # vox_offset, scl_slope, scl_inter
            (123, "B", [2 | 8]),  # xyzt_units: mm and seconds
            (148, "79s", [self._units.encode()]),  # descrip
            (252, "2h", [1, 1]),  # qform_code and sform_code: scanner
            (256, "18f", [*quaternion, *affine[:3, 3], *affine[:3].ravel()]),  # quatern, qoffset, srow
            (328, "16s4s", [self._intent.encode(), b"n+1"]),  # intent_name, magic
        ):
            struct.pack_into(f"<{layout}", header, offset, *values)
        return bytes(header)


def _qform(matrix: Array) -> tuple[float, Array, Array]:
    """A 3 × 3 matrix with perpendicular columns as the sign of its third, their lengths, and a quaternion's b, c, d."""
    handedness, steps = float(np.sign(np.linalg.det(matrix))), np.linalg.norm(matrix, axis=0)
    turn = matrix / steps * (1, 1, handedness)
    axis, trace = (turn - turn.T)[[2, 0, 1], [1, 2, 0]], np.trace(turn)
    products = np.vstack(
        [[1 + trace, *axis], np.column_stack([axis, turn + turn.T + (1 - trace) * np.eye(3)])]
    )  # 4 q qᵀ
    row = products[np.argmax(products.diagonal())]
    return handedness, steps, row[1:] / np.linalg.norm(row) * (-1 if row[0] < 0 else 1)


def sinogram_volume(values: Array, grid: SinogramGrid) -> Volume:
    """A sinogram as viewers expect it: indexed (s, θ, z), with an affine to mm, degrees and mm."""
    affine = np.diag([grid.bin_width_mm, 180 / grid.angles, grid.slice_thickness_mm or 1.0, 1.0])
    affine[:3, 3] = grid.s[0], 0.0, grid.z[0]
    return Volume(values.reshape(grid.slices, grid.angles, grid.bins).T, affine)


def is_nifti(path: Path) -> bool:
    """Whether the content is a single-file NIfTI-1 or NIfTI-2 image, gzipped or not."""
    head = unpacked_head(path)
    return head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0"


def read_nifti(path: Path) -> tuple[Array, Any]:
    """The scaled values as float32, and nibabel's header. The file may have any name."""
    import nibabel

    kind = nibabel.Nifti2Header if unpacked_head(path)[4:8] == b"n+2\0" else nibabel.Nifti1Header
    with reading(path, "NIfTI"), open_bytes(path) as stream, nibabel.imageglobals.LoggingOutputSuppressor():
        header = kind.from_fileobj(stream)
        if header.get_data_dtype().kind not in "fiu":
            raise InputError(f"{path} holds complex or colour values. Save it with one real number in each voxel.")
        require_memory(16 * math.prod(header.get_data_shape()), str(path), "Use a coarser one.")
        values = np.asarray(nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False))
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32), header


def read_volume(path: Path) -> Volume:
    """A 2D or 3D image, with its own affine in mm. One that does not say where it lies is refused."""
    values, header = read_nifti(path)
    if not values.size or math.prod(values.shape[3:]) != 1:
        raise InputError(f"{path} has shape {values.shape}, where one volume is needed. Save one frame of it.")
    if not (header["sform_code"] or header["qform_code"]):
        raise InputError(f"{path} has neither an sform nor a qform, so its place is unknown. Save it with an affine.")
    with reading(path, "NIfTI"):
        affine = header.get_best_affine()
        affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e9:
        raise InputError(f"{path} has an affine that gives its voxels no volume. Save it with the right voxel size.")
    return Volume(values.reshape((*values.shape, 1, 1)[:3]), affine)
