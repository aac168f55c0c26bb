"""The one protocol behind which every event file is read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

from rdsrebin._events import Chunk
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

UNKNOWN_CRYSTAL = "unknown crystal"
ASSUMED = " (assumed)"
"""Ends the origin of a column whose unit neither the file nor the user has given."""
CHUNK_EVENTS = 1 << 17
"""Events that a reader yields at a time, unless it knows their size and asks `chunk_length`."""
_CHUNK_BYTES = 8 << 20


def chunk_length(event_bytes: int) -> int:
    """Events enough that Python's share of the time is small, and few enough to stay in the processor's cache."""
    return min(max(_CHUNK_BYTES // max(event_bytes, 1), CHUNK_EVENTS // 8), 4 * CHUNK_EVENTS)


@dataclass(frozen=True)
class Bed:
    """One of several bed positions. Its events already have their z in the frame that all of them share."""

    offset_mm: float
    """What was added to their z: where the scanner's own z = 0 lies in that frame."""
    exposure: float
    """The time spent there, over that of the longest. A fit lowers it by the decay since the first position."""


class Visit(NamedTuple):
    """A stretch of time that the bed spent in one of several positions."""

    offset_mm: float
    start_s: float
    """From the start of the acquisition; NaN if the files do not tell."""
    duration_s: float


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
    scanner: Scanner | None = None
    """Set where the events lie on this scanner's crystal centres or were detected by it."""
    patient_position: str | None = None
    """HFS, HFP, FFS or FFP, where the file says how the patient lay. Its axes are then x right, y down."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """What the file states about the study, under BIDS-PET keys."""
    tof_fwhm_ps: float | None = None
    """The timing resolution of a pair, where the file or its scanner states it."""
    energy_window_kev: tuple[float, float] | None = None
    energy_resolution: float | None = None
    """The FWHM at 511 keV, in percent."""
    beds: tuple[Bed, ...] = ()
    """Empty for one bed position."""
    visits: tuple[Visit, ...] = ()
    """What `beds` follow from."""
    bed_mm: float | None = None
    """The bed position that a header states, as what must be added to z for a point of the body to keep its z at every
    position. Readers leave z as it is."""
    start_s: float | None = None
    """When the acquisition began, on any clock that the files of one study share. It need not be that of `time`."""
    duration_s: float | None = None
    """How long the acquisition lasted, or its longest bed position. A reader leaves it out if its file is cut short."""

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
