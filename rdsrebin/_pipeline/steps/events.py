"""Opens the events that the settings name."""

from collections import Counter

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._settings import Settings

_SMALLEST_BORE_MM = 5


def open_source(settings: Settings, monitor: Monitor) -> EventSource:
    """The acquisition, read as the settings say."""
    options = ReadOptions(
        columns=settings.columns,
        group=settings.group,
        length_unit=settings.length_unit,
        angle_unit=settings.angle_unit,
        time_unit=settings.time_unit,
        delayed_events=settings.delayed_events,
        trues_only=settings.trues_only,
        scanner=load_scanner(settings.scanner, monitor) if settings.scanner else None,
    )
    return open_events(settings.events, options, monitor)


def first_chunk(source: EventSource) -> Chunk:
    """The first events. Refuses an acquisition that has none."""
    left_out: Counter[str] = Counter()
    for chunk in source.chunks(left_out):
        if length_of(chunk):
            return chunk
    reasons = "".join(f"; {count:,} left out: {reason}" for reason, count in left_out.items())
    raise InputError(f"{source.facts.label} holds no events{reasons}. Check that it is the right file, and whole.")


def warn_of_other_unit(source: EventSource, sample: Chunk, radius_mm: float | None, monitor: Monitor) -> None:
    """Warn if the endpoints cannot be detectors in mm: too close to the axis, or deep inside the field of view."""
    if "x1" not in sample:
        return
    radii = np.hypot(sample["x1"][:4096], sample["y1"][:4096], dtype=np.float64)
    reach = radii[np.isfinite(radii)].max(initial=0)
    if 0 < reach < max(_SMALLEST_BORE_MM, (radius_mm or 0) / 3):
        within = f", in a field of radius {radius_mm:g} mm" if radius_mm else ""
        monitor.warn(
            f"{source.facts.label}: the endpoints lie within {reach:.3g} mm of the axis{within}. "
            "If they are in cm or m, pass --length-unit."
        )
