"""The numeric arrays of a MATLAB 5 file, as `save -v6` and `-v7` write it. Version 7.3 is HDF5.

The file is a run of elements, each a type, a size and padded data. A variable is an element that holds further ones,
and may be packed with zlib. `scipy.io.loadmat` would hold a whole variable in memory; these are read block by block.
"""

import io
import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import Stored, from_fortran_bytes
from rdsrebin._io.files import read_head, reading

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _PACKED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800
_PIECE_BYTES = 1 << 16


def is_matlab(head: bytes) -> bool:
    """Whether a file that begins with `head` is of version 5."""
    return head.startswith(b"MATLAB") and head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS


def matlab_arrays(path: Path) -> dict[str, Stored]:
    """The real, dense variables by name. A field of a struct has its own name or, if that is taken, `struct.field`."""
    order, size = _BYTE_ORDERS[read_head(path, _HEADER_BYTES)[-4:]], path.stat().st_size
    found: dict[str, Stored] = {}
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        start = _HEADER_BYTES
        while start + 8 <= size:
            file.seek(start)
            kind, length = struct.unpack(order + "II", file.read(8))
            if start + 8 + length > size:
                raise EOFError("it ends within a variable")
            opener = partial(_Unpacked, path, start + 8) if kind == _PACKED else partial(path.open, "rb")
            with opener() as stream:
                stream.seek(0 if kind == _PACKED else start)
                for name, offset, shape, dtype in _Elements(stream, order).arrays():
                    found[name] = from_fortran_bytes(path, opener, offset, shape, dtype)
            start += 8 + length
    if not found:
        raise InputError(
            f"{path} holds no real, dense array. Save plain arrays or a struct of them, not cells or a table."
        )
    uses = Counter(name.rpartition(".")[2] for name in found)
    return {short if uses[short := name.rpartition(".")[2]] == 1 else name: array for name, array in found.items()}


class _Elements:
    """Reads elements from a stream, forwards only."""

    def __init__(self, stream: Any, order: str) -> None:
        self._stream, self._order = stream, order

    def arrays(self, field: str = "") -> Iterator[tuple[str, int, tuple[int, ...], np.dtype]]:
        """The name, offset, shape and type of each array in the next variable, or in the next `field` of a struct."""
        kind, size, end = self._tag()
        flags = int(self._integers()[0]) if kind == _MATRIX and size else 0
        if flags & 0xFF in (_STRUCT, *_NUMERIC) and not flags & _COMPLEX:
            shape, name = tuple(self._integers().tolist()), self._data().decode("latin-1") or field
            if flags & 0xFF == _STRUCT and math.prod(shape) == 1:
                width, names = int(self._integers()[0]), self._data().decode("latin-1")
                for start in range(0, len(names), width):
                    yield from self.arrays(name + "." + names[start : start + width].partition("\0")[0])
            elif flags & 0xFF != _STRUCT and name:  # the variable without a name is MATLAB's store of objects
                kind, size, _ = self._tag()
                dtype = np.dtype(self._order + _TYPES[kind])
                if len(shape) < 2 or size != math.prod(shape) * dtype.itemsize:
                    raise ValueError(f"the size of {name} does not fit its shape")
                yield name, self._stream.tell(), shape, dtype
        if field:
            self._stream.seek(end)

    def _tag(self) -> tuple[int, int, int]:
        """The type and size of the next element, and where it ends. Up to four bytes share a word with their type."""
        (word,) = struct.unpack(self._order + "I", self._stream.read(4))
        if word >> 16:
            return word & 0xFFFF, word >> 16, self._stream.tell() + 4
        (size,) = struct.unpack(self._order + "I", self._stream.read(4))
        return word, size, self._stream.tell() + size + -size % 8

    def _data(self) -> bytes:
        _, size, end = self._tag()
        if size > _PIECE_BYTES:
            raise ValueError("a name or a shape is too long")
        data: bytes = self._stream.read(size)
        self._stream.seek(end)
        return data

    def _integers(self) -> np.ndarray:
        return np.frombuffer(self._data(), self._order + "u4")


class _Unpacked(io.RawIOBase):
    """The content of the zlib stream that begins at `start`. It seeks only forwards."""

    def __init__(self, path: Path, start: int) -> None:
        self._file: BinaryIO = path.open("rb")
        self._file.seek(start)
        self._zlib, self._position = zlib.decompressobj(), 0

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer), 0
        while filled < len(view) and not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._file.read(_PIECE_BYTES)
            piece = self._zlib.decompress(packed, len(view) - filled)
            if not (piece or packed):
                break
            view[filled : filled + len(piece)] = piece
            filled += len(piece)
        self._position += filled
        return filled

    def seek(self, offset: int, whence: int = 0) -> int:
        while self._position < offset and self.read(min(offset - self._position, _PIECE_BYTES)):
            pass
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._file.close()
        super().close()
