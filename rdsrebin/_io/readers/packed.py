"""Packed little-endian records that begin with a uint32 time in ms, as CASToR and YRT-PET write them."""

from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._events import Chunk
from rdsrebin._io.readers.records import Records
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_SAMPLE = 4096


@dataclass(frozen=True)
class Packed:
    """Where the fields of a record lie, in bytes from its start."""

    size: int
    first_at: int
    second_at: int
    most_lines: int = 1
    """If more than one, a uint16 before the first pair of crystals says how many pairs there are."""
    tof_at: int | None = None
    """The arrival at the first crystal less that at the second, in ps."""
    float_bytes: int = 4

    def decode(self, block: Array) -> Chunk:
        count = len(block) // self.size
        crystals, time = np.empty((2, count), np.uint32), np.empty(count)
        native.call(
            "listmode.packed", block, self.size, self.first_at, self.second_at, self.most_lines, *crystals, time
        )
        chunk = {"first": crystals[0], "second": crystals[1], "time": time}
        if self.tof_at is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                field = np.ndarray(count, f"<f{self.float_bytes}", block, self.tof_at, (self.size,))
                chunk["tof"] = field.astype(np.float32)
        return chunk

    def sample(self, records: Records, start: int = 0) -> Chunk:
        """A few thousand events, from the record `start` on."""
        return self.decode(next(records.part(start, _SAMPLE).blocks("u1")))

    def fits(self, records: Records, crystals: int) -> bool:
        """Whether the first records make sense in this layout: their times rise, and their crystals exist."""
        chunk = self.sample(records)
        odd = (np.maximum(chunk["first"], chunk["second"]) >= crystals) | (chunk["first"] == chunk["second"])
        odd[1:] |= np.diff(chunk["time"]) < 0
        return bool(np.count_nonzero(odd) <= 0.05 * len(odd))

    def extras(self, records: Records, monitor: Monitor) -> tuple[str, ...]:
        """The columns that the records give besides the crystals. A time field that tells no times is left out."""
        start, end = (self.sample(records, first)["time"] for first in (0, max(records.count - _SAMPLE, 0)))
        tof = ("tof",) * (self.tof_at is not None)
        counted, constant = np.allclose(np.diff(start), 1e-3), np.ptp(np.r_[start, end]) == 0
        if len(start) <= 100 or not (counted or constant):
            return ("time", *tof)
        fault = "only counts the events" if counted else "never changes"
        monitor.notice(f"The time field of {records.path.name} {fault}, so they are read without times.")
        return tof
