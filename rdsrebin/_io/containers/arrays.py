"""Arrays that are read block by block, wherever they are kept: in memory, in a `.npy` file or in a `.npz` archive."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.memory import require_memory
from rdsrebin._types import Array

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK\x03\x04"

Opener: TypeAlias = Callable[[], AbstractContextManager[Any]]


@dataclass(frozen=True)
class Stored:
    """An array of which only the description has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[int, int], Iterator[Array]]
    """Given an axis and a step, the consecutive pieces of that length along that axis."""
    units: tuple[str, ...] = ()
    """What the file states: nothing, one unit for all values, or one for each column."""
    names: tuple[str, ...] = ()
    """The names of a matrix's columns, where the file gives them."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self, label: str) -> Array:
        """The whole array. `label` names it if it does not fit in memory."""
        if not self.size:
            return np.empty(self.shape, self.dtype)
        require_memory(self.size * (self.dtype.itemsize + 16), label, "Use a coarser one.")
        (whole,) = self.blocks(0, self.shape[0])
        return whole


def sliced_blocks(array: Any, axis: int, step: int) -> Iterator[Array]:
    """`Stored.blocks` for anything that takes slices."""
    for start in range(0, array.shape[axis], step):
        yield array[(slice(None),) * axis + (slice(start, start + step),)]


def in_memory(values: Any, label: str) -> Stored:
    """Anything that NumPy can see as an array. Masked values become NaN."""
    try:
        masked = hasattr(values, "filled") and not values.dtype.names
        array = np.atleast_1d(values.astype(float).filled(np.nan) if masked else np.asarray(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} cannot be taken as a NumPy array: {error}") from None
    return Stored(array.shape, array.dtype, partial(sliced_blocks, array))


def from_bytes(path: Path, opener: Opener, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """An array that lies in C order at `offset` of the stream that `opener` gives.

    Bytes go straight into the block. Unlike a memory map, that keeps the resident size flat.
    """

    def blocks(axis: int, step: int) -> Iterator[Array]:
        if step >= shape[axis] > 0:  # all at once needs no stripes
            axis, step = 0, max(shape[0], 1)
        before, length, after = shape[:axis], shape[axis], shape[axis + 1 :]
        item_bytes = math.prod(after) * dtype.itemsize
        with reading(path, "an array"), ExitStack() as stack:
            streams = [stack.enter_context(opener()) for _ in range(math.prod(before))]  # packed ones cannot jump
            for stripe, stream in enumerate(streams):
                stream.seek(offset + stripe * length * item_bytes)
            for start in range(0, length, step):
                count = min(step, length - start)
                block = np.empty((len(streams), count * item_bytes), np.uint8)
                if any(stream.readinto(row) != row.size for stream, row in zip(streams, block, strict=True)):
                    raise EOFError("it ends too early")
                yield block.view(dtype).reshape(*before, count, *after)

    return Stored(shape, dtype, blocks)


def from_fortran_bytes(path: Path, opener: Opener, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """`from_bytes` for an array whose first index runs fastest."""
    reverse = from_bytes(path, opener, offset, shape[::-1], dtype)
    return Stored(shape, dtype, lambda axis, step: (block.T for block in reverse.blocks(len(shape) - 1 - axis, step)))


def numpy_arrays(path: Path) -> dict[str, Stored]:
    """The arrays of a `.npz` archive by name, or the one of a `.npy` file. Nothing is ever unpickled."""
    if read_head(path, len(NPY_MAGIC)) == NPY_MAGIC:
        with reading(path, "a .npy file"):
            array = _npy_array(path, partial(path.open, "rb"), path.stat().st_size)
        if array.dtype.hasobject:
            raise InputError(f"{path} holds pickled Python objects, which are never loaded. Save a numeric array.")
        return {"array": array}

    import zipfile

    @contextmanager
    def member(name: str) -> Iterator[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            yield stream

    with reading(path, "a .npz archive"), zipfile.ZipFile(path) as archive:
        arrays = {
            entry.filename.removesuffix(".npy"): _npy_array(path, partial(member, entry.filename), entry.file_size)
            for entry in archive.infolist()
            if entry.filename.endswith(".npy")
        }
    plain = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
    if not plain:
        content = "only pickled Python objects, which are never loaded" if arrays else "no NumPy arrays"
        raise InputError(
            f"{path} is a zip archive with {content}. Unpack it, export it as CSV, or save numeric arrays."
        )
    return plain


def read_npy_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. The stream is left at the first value."""
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream)
    if major == 3 and dtype.names:  # version 3 differs from 2 only in writing names as UTF-8
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    return shape, fortran_order, dtype


def _npy_array(path: Path, opener: Opener, size: int) -> Stored:
    with opener() as stream:
        shape, fortran_order, dtype = read_npy_header(stream)
        offset = stream.tell()
    shape = shape or (1,)
    if min(shape) < 0 or (not dtype.hasobject and size < offset + math.prod(shape) * dtype.itemsize):
        raise EOFError(f"its {size:,} bytes do not hold the array of shape {shape} that it announces")
    return (from_fortran_bytes if fortran_order else from_bytes)(path, opener, offset, shape, dtype)
