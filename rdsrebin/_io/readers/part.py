"""One file of an acquisition."""

from dataclasses import dataclass

from rdsrebin._pet.events.source import EventSource


@dataclass(frozen=True)
class Part:
    """A file's events, and how they fit in with those of the others."""

    label: str
    source: EventSource
    all_delayed: bool = False
    time_shift_s: float = 0.0
    z_shift_mm: float = 0.0
