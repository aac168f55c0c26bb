"""Binary files of fixed-size records, read as far as they are whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.files import reading
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import chunk_length
from rdsrebin._types import Array

_DECODED_BYTES = 17
"""Two crystal IDs, a time and a flag."""


@dataclass(frozen=True)
class Records:
    """A run of records of one size in a file."""

    path: Path
    offset: int
    size: int
    count: int

    @classmethod
    def in_file(
        cls, path: Path, offset: int, size: int, promised: int | None, monitor: Monitor, length: int | None = None
    ) -> "Records":
        """All whole records in `length` bytes, or in the rest of the file.

        Warns if they end within one, or before as many as the header `promised`.
        """
        with reading(path, "list-mode data"):
            present = path.stat().st_size - offset
        count, spare = divmod(max(present if length is None else min(present, length), 0), size)
        promised = promised or (length or 0) // size
        if not count:
            raise InputError(f"{path} holds no whole record. It may be cut short; copy it again.")
        if promised and count < promised:
            monitor.warn(f"{path} is cut short: it has {count:,} of the {promised:,} records that its header states.")
        elif spare:
            monitor.warn(f"{path} is cut short within a record. Its {count:,} whole records are read.")
        return cls(path, offset, size, count)

    def part(self, start: int, count: int) -> "Records":
        """At most `count` of them, from the record `start` on."""
        return Records(self.path, self.offset + start * self.size, self.size, min(count, self.count - start))

    def blocks(self, dtype: str | np.dtype) -> Iterator[Array]:
        """The records, a chunk's worth at a time, in one buffer that the next block overwrites."""
        step = min(self.count, chunk_length(self.size + _DECODED_BYTES))
        buffer = np.empty(step * self.size // np.dtype(dtype).itemsize, dtype)
        with reading(self.path, "list-mode data"), self.path.open("rb") as file:
            file.seek(self.offset)
            for start in range(0, self.count, step):
                block = buffer[: min(step, self.count - start) * self.size // buffer.itemsize]
                if file.readinto(block.view(np.uint8).data) != block.nbytes:
                    raise EOFError("it shrank while it was being read")
                yield block
