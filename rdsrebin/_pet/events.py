"""The one protocol behind which every event file is read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

from rdsrebin._types import Array

if TYPE_CHECKING:
    from rdsrebin._pet.scanners.scanner import Scanner

UNKNOWN_CRYSTAL = "unknown crystal"
CHUNK_EVENTS = 1 << 17
"""Events that a reader yields at a time, unless it knows their size and asks `chunk_length`."""
_CHUNK_BYTES = 8 << 20

Chunk: TypeAlias = dict[str, Array]
"""Columns of equal length, each a contiguous NumPy array in native byte order that the reader does not touch again.

| Names | Type | Meaning |
|---|---|---|
| `x1 y1 x2 y2`, optionally `z1 z2` | float32 | endpoints in mm |
| or `theta s`, optionally `z` | float32 | radians (any angle) and mm |
| `time` | float64 | seconds on the file's own clock |
| `delayed` | bool | a delayed coincidence |
| `weight` | float32 | how many events the row stands for |
| `ring_difference` | int16 | its absolute value, where the file numbers rings |

Rows with NaN are passed on; the fit drops and counts them.
"""


def chunk_length(event_bytes: int) -> int:
    """Events enough that Python's share of the time is small, and few enough to stay in the processor's cache."""
    return min(max(_CHUNK_BYTES // max(event_bytes, 1), CHUNK_EVENTS // 8), 4 * CHUNK_EVENTS)


def length_of(chunk: Chunk) -> int:
    """The events in a chunk."""
    return len(next(iter(chunk.values())))


@dataclass(frozen=True)
class SourceFacts:
    """What is known of an acquisition before its events are read."""

    format: str
    files: tuple[Path, ...]
    """Every file that the events depend on, headers and crystal tables too. Empty for arrays."""
    columns: tuple[str, ...]
    """The keys of a chunk. With several files, those that all of them have."""
    origins: dict[str, str] = field(default_factory=dict)
    """For `inspect`: where each column comes from in the file, and in which unit."""
    rows: int | None = None
    """About how many rows there are, for the progress bar."""
    radius_mm: float | None = None
    scanner: "Scanner | None" = None
    """Set where the events lie on this scanner's crystal centres or were detected by it."""
    patient_position: str | None = None
    """HFS, HFP, FFS or FFP, where the file says how the patient lay. Its axes are then x right, y down."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """What the file states about the study, under BIDS-PET keys."""

    @property
    def label(self) -> str:
        """What messages call the acquisition."""
        return str(self.files[0]) if self.files else "`events`"

    @property
    def known_radius_mm(self) -> float | None:
        """That of the field of view, as the file or else its scanner states it."""
        return self.radius_mm or (self.scanner.radius_mm if self.scanner else None)


class EventSource(Protocol):
    """An acquisition that can be read any number of times."""

    @property
    def facts(self) -> SourceFacts: ...

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        """The events in file order. Rows that the reader itself leaves out are added to `dropped`, by reason."""
        ...


@runtime_checkable
class CrystalSource(EventSource, Protocol):
    """A source that can also name each event's crystals, which is quicker to read and to count than their centres."""

    @property
    def crystals(self) -> Array:
        """The table of `array/events.located`."""
        ...

    def pairs(self, dropped: Counter[str]) -> Iterator[Chunk]:
        """`chunks` with uint32 `first` and `second` for the endpoints and rings. Unknown crystals are passed on."""
        ...
