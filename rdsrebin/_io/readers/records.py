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
    def in_file(cls, path: Path, offset: int, size: int, promised: int | None, monitor: Monitor) -> "Records":
        """All whole records. Warns if the file ends within one, or before as many as its header `promised`."""
        with reading(path, "list-mode data"):
            count, spare = divmod(max(path.stat().st_size - offset, 0), size)
        if not count:
            raise InputError(f"{path} holds no whole record. It may be cut short; copy it again.")
        if promised and count < promised:
            monitor.warn(f"{path} is cut short: it has {count:,} of the {promised:,} records that its header states.")
        elif spare:
            monitor.warn(f"{path} is cut short within a record. Its {count:,} whole records are read.")
        return cls(path, offset, size, count)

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
