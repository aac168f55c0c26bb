"""NIfTI files: images and sinograms out, a frame at a time, and volumes in, also from Analyze 7.5."""

import math
import re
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
_ANALYZE_STARTS = (struct.pack("<i", 348), struct.pack(">i", 348))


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
    return _read(kind, path, path)


def _read(kind: Any, path: Path, data: Path) -> tuple[Array, Any]:
    import nibabel

    with reading(path, "NIfTI or Analyze"), nibabel.imageglobals.LoggingOutputSuppressor():
        with open_bytes(path) as stream:
            header = kind.from_fileobj(stream)
        if header.get_data_dtype().kind not in "fiu":
            raise InputError(f"{path} holds complex or colour values. Save it with one real number in each voxel.")
        require_memory(16 * math.prod(header.get_data_shape()), str(path), "Use a coarser one.")
        with open_bytes(data) as stream:
            values = np.asarray(nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False))
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32), header


def read_volume(path: Path) -> Volume:
    """A 2D or 3D image, with its own affine in mm. One that does not say where it lies is refused."""
    return _placed(path, *read_nifti(path))


def analyze_pair(path: Path) -> tuple[Path, Path] | None:
    """The .hdr and the .img, if `path` is either file of an Analyze image or of a NIfTI pair."""
    stem = path.with_name(re.sub(r"(\.(hdr|img))?(\.gz)?$", "", path.name, flags=re.IGNORECASE) or path.name)

    def beside(ending: str) -> Path | None:
        names = (stem.with_name(stem.name + spelt + gz) for spelt in (ending, ending.upper()) for gz in ("", ".gz"))
        return next((name for name in names if name.is_file()), None)

    header, data = beside(".hdr"), beside(".img")
    if not header or path not in (header, data) or unpacked_head(header)[:4] not in _ANALYZE_STARTS:
        return None
    if not data:
        raise InputError(f"{path} is an Analyze header, whose data file {stem.name}.img is missing. Put it beside it.")
    return header, data


def read_analyze(path: Path, data: Path) -> tuple[Volume, bool]:
    """The image, and whether it states where it lies, as a NIfTI pair does. Else it is centred, indexed x, y, z."""
    import nibabel

    if unpacked_head(path)[344:348] == b"ni1\0":
        return _placed(path, *_read(nibabel.nifti1.Nifti1PairHeader, path, data)), True
    values, header = _read(nibabel.Spm2AnalyzeHeader, path, data)
    values, steps = _one_volume(path, values), np.array([*header.get_zooms(), 1, 1][:3], float)
    steps *= {b"cm": 10, b"um": 1e-3}.get(header["vox_units"].item().strip(b" .").lower(), 1)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"{path} gives its voxels no volume. Save it with the right voxel size.")
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = -(np.array(values.shape) - 1) / 2 * steps
    return Volume(values, affine), False


def _one_volume(path: Path, values: Array) -> Array:
    if not values.size or math.prod(values.shape[3:]) != 1:
        raise InputError(f"{path} has shape {values.shape}, where one volume is needed. Save one frame of it.")
    return values.reshape((*values.shape, 1, 1)[:3])


def _placed(path: Path, values: Array, header: Any) -> Volume:
    values = _one_volume(path, values)
    if not (header["sform_code"] or header["qform_code"]):
        raise InputError(f"{path} has neither an sform nor a qform, so its place is unknown. Save it with an affine.")
    with reading(path, "NIfTI"):
        affine = header.get_best_affine()
        affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e9:
        raise InputError(f"{path} has an affine that gives its voxels no volume. Save it with the right voxel size.")
    return Volume(values, affine)
