"""Events in memory: as the columns that a reader yields, and as the typed form that all later steps take."""

from dataclasses import dataclass
from typing import TypeAlias

from rdsrebin._types import Array

MM_PER_PS = 0.299792458 / 2
"""How far the emission moves along its line for each ps between the two arrivals."""
FWHM_PER_SIGMA = 2.354820045

Chunk: TypeAlias = dict[str, Array]
"""Columns of equal length, each a contiguous NumPy array in native byte order that the reader does not touch again.

| Names | Type | Meaning |
|---|---|---|
| `x1 y1 x2 y2`, optionally `z1 z2` | float32 | endpoints in mm |
| or `theta s`, optionally `z` | float32 | radians (any angle) and mm |
| or `first second` | uint32 | crystal IDs, from `CrystalSource.pairs` |
| `tof` | float32 | the arrival at end 1 less that at end 2, in ps; NaN where an event has none |
| `time` | float64 | seconds on the file's own clock |
| `delayed` | bool | a delayed coincidence |
| `weight` | float32 | how many events the row stands for |
| `ring_difference` | int16 | its absolute value, where the file numbers rings |

Rows with NaN in a coordinate are passed on; the fit drops and counts them.
"""

_START, _END, _LOR, _IDS = ("x1", "y1", "z1"), ("x2", "y2", "z2"), ("theta", "s", "z"), ("first", "second")


def length_of(chunk: Chunk) -> int:
    """The events in a chunk."""
    return len(next(iter(chunk.values())))


@dataclass(frozen=True)
class Events:
    """Some events on the host. Their LORs are given by both ends, by `lor`, or by `crystals`; the others are empty."""

    start_mm: tuple[Array, ...] = ()
    """x, y and, if known, z of end 1."""
    end_mm: tuple[Array, ...] = ()
    lor: tuple[Array, ...] = ()
    """θ, s and, if known, z."""
    crystals: tuple[Array, ...] = ()
    """The IDs at end 1 and end 2."""
    tof_ps: Array | None = None
    """The emission lies `MM_PER_PS × tof_ps` from the mid-point, towards end 2."""
    time_s: Array | None = None
    delayed: Array | None = None
    event_weight: Array | None = None
    ring_difference: Array | None = None

    @classmethod
    def of(cls, chunk: Chunk) -> "Events":
        start, end, lor, ids = (tuple(chunk[n] for n in names if n in chunk) for names in (_START, _END, _LOR, _IDS))
        return cls(start, end, lor, ids, *map(chunk.get, ("tof", "time", "delayed", "weight", "ring_difference")))

    def __len__(self) -> int:
        return len((self.start_mm or self.lor or self.crystals)[0])

    def columns(self) -> Chunk:
        """The inverse of `of`."""
        groups = ((_START, self.start_mm), (_END, self.end_mm), (_LOR, self.lor), (_IDS, self.crystals))
        chunk = {name: values for names, group in groups for name, values in zip(names, group, strict=False)}
        others = {"tof": self.tof_ps, "time": self.time_s, "delayed": self.delayed, "weight": self.event_weight}
        others["ring_difference"] = self.ring_difference
        return chunk | {name: values for name, values in others.items() if values is not None}
