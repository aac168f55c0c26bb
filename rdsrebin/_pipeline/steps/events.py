"""Opens the events that the settings name."""

from collections import Counter
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._io.readers.joined import changed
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
        tof=settings.tof != "off",
        scanner=load_scanner(settings.scanner, monitor) if settings.scanner else None,
    )
    return _with_tof(_with_resolutions(open_events(settings.events, options, monitor), settings), settings, monitor)


def _with_resolutions(source: EventSource, settings: Settings) -> EventSource:
    """The source with the resolutions and the energy window of the settings, else the file, else the scanner."""
    facts = source.facts
    given = {
        "tof_fwhm_ps": settings.tof_fwhm,
        "energy_window_kev": settings.energy_window,
        "energy_resolution": settings.energy_resolution,
    }
    known: dict[str, Any] = {}
    for name, value in given.items():
        candidates = value, getattr(facts, name), getattr(facts.scanner, name, None)
        known[name] = next((candidate for candidate in candidates if candidate is not None), None)
    return source if all(value == getattr(facts, name) for name, value in known.items()) else changed(source, **known)


def _with_tof(source: EventSource, settings: Settings, monitor: Monitor) -> EventSource:
    facts = source.facts
    if "tof" not in facts.columns:
        if settings.tof == "flip" or (settings.tof_fwhm and settings.tof != "off"):
            option = "--tof flip" if settings.tof == "flip" else "--tof-fwhm"
            monitor.warn(f"{option} has no effect: {facts.label} has no time of flight.")
        return source
    if settings.tof == "off":
        columns = tuple(name for name in facts.columns if name != "tof")
        return changed(source, lambda chunk: {name: chunk[name] for name in chunk if name != "tof"}, columns=columns)
    if settings.tof == "flip":
        origins = facts.origins | {"tof": f"{facts.origins.get('tof', 'the file')}, negated"}
        return changed(source, lambda chunk: chunk | {"tof": -chunk["tof"]}, origins=origins)
    return source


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
