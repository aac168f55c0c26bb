"""When and where the files of one acquisition were recorded, from what their headers state."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._io.readers.part import Part
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.beds import bed_facts, position_of
from rdsrebin._pet.events.clock import Clock, scan_span, span_of
from rdsrebin._pet.events.source import CrystalSource, Visit

_ROUNDING_S = 1.5
"""Headers give their start in whole seconds."""


def placed(parts: Sequence[Part], monitor: Monitor) -> tuple[list[Part], dict[str, Any]]:
    """The parts with what to add to their times and their z, and the fields of `SourceFacts` on time and bed."""
    parts = _on_one_clock(parts, monitor)
    prompts = [part for part in parts if not part.all_delayed and part.source.facts.rows != 0]
    starts = _stated_starts(prompts)
    start_s = None if math.isnan(sum(starts)) else min(starts, default=None)
    positions = {position_of(bed) for part in parts if (bed := part.source.facts.bed_mm) is not None}
    if len(positions) < 2 and not any(part.source.facts.beds for part in parts):
        bed_mm = next(iter(positions), None)
        return parts, {"start_s": start_s, "duration_s": _duration(prompts, monitor), "bed_mm": bed_mm}
    parts = [replace(part, z_shift_mm=_offset(part)) for part in parts]
    visits = _visits([part for part in parts if not part.all_delayed and part.source.facts.rows != 0], monitor)
    offsets = {visit.offset_mm for visit in visits}
    for part in parts:
        if part.all_delayed and not part.source.facts.beds and part.z_shift_mm not in offsets:
            raise InputError(f"{part.label} is of a bed position for which there are no prompts. Leave it out.")
    return parts, {"start_s": start_s, **bed_facts(visits)}


def _first_time(part: Part) -> float:
    """That of the first events, on the clock of the whole acquisition; NaN if there is none."""
    chunk = next(part.source.chunks(Counter()), {}) if "time" in part.source.facts.columns else {}
    first = span_of(chunk["time"])[0] if chunk else math.inf
    return first + part.time_shift_s if math.isfinite(first) else math.nan


def _on_one_clock(parts: Sequence[Part], monitor: Monitor) -> list[Part]:
    """Where each file's clock begins anew, its header's start says how far to put it forward."""
    stated = [
        (start, part) for part in parts if not part.all_delayed and (start := part.source.facts.start_s) is not None
    ]
    if len({start for start, _ in stated}) < 2:
        return list(parts)
    firsts: dict[float, float] = {}
    for start, part in stated:
        if not math.isnan(first := _first_time(part)):
            firsts[start] = min(firsts.get(start, math.inf), first)
    earliest = min(firsts, default=0.0)
    shifts = {start: (start - earliest) - (first - firsts[earliest]) for start, first in firsts.items()}
    late: dict[float | None, float] = {start: shift for start, shift in shifts.items() if abs(shift) > _ROUNDING_S}
    if late:
        monitor.notice("The files' clocks begin anew, so their times are put in order by the start that each states.")
    return [replace(part, time_shift_s=late.get(part.source.facts.start_s, 0.0)) for part in parts]


def _stated_starts(parts: Sequence[Part]) -> list[float]:
    return [math.nan if part.source.facts.start_s is None else part.source.facts.start_s for part in parts]


def _duration(prompts: Sequence[Part], monitor: Monitor) -> float | None:
    """From the first start to the last end, if every file states how long it lasted."""
    durations = [duration for part in prompts if (duration := part.source.facts.duration_s)]
    if not prompts or len(durations) < len(prompts):
        return None
    starts = _stated_starts(prompts) if len(prompts) > 1 else [0.0]
    if math.isnan(sum(starts)) and math.isnan(sum(starts := [_first_time(part) for part in prompts])):
        return None
    end, paused = min(starts), 0.0
    for start, duration in sorted(zip(starts, durations, strict=True)):
        end, paused = max(end, start + duration), paused + max(start - end, 0)
    if paused > max(0.02 * (end - min(starts)), _ROUNDING_S):
        monitor.warn(
            f"{paused:g} s pass between the files with no recording. A frame that spans such a pause counts it as "
            "scan time, and so comes out too low in Bq/mL. Give each file its own frames with --frames."
        )
    return end - min(starts)


def _offset(part: Part) -> float:
    facts = part.source.facts
    if not facts.beds and facts.bed_mm is None:
        raise InputError(
            f"The files are of several bed positions, but {part.label} does not state its own. "
            "Give it as bed_position_mm, or fit that file separately."
        )
    if {"z", "z1"}.isdisjoint(facts.columns):
        raise InputError(f"The files are of several bed positions, but {part.label} has no z. Fit them separately.")
    return 0.0 if facts.bed_mm is None else position_of(facts.bed_mm)


def _visits(prompts: Sequence[Part], monitor: Monitor) -> list[Visit]:
    """Their times are the headers' starts or else the events', whichever has the bed in one place at a time."""
    own, firsts = [], []
    for part in prompts:
        facts, clock = part.source.facts, _clock(part, monitor)
        first, last = scan_span(facts, clock, monitor) or (0.0, 0.0)
        own.append(facts.visits or (Visit(part.z_shift_mm, 0.0, last - first),))
        firsts.append(clock.first + part.time_shift_s if clock.span else math.nan)
    if untimed := [part.label for part, visits in zip(prompts, own, strict=True) if not visits[0].duration_s > 0]:
        if len(untimed) < len(prompts):
            raise InputError(
                f"{untimed[0]} does not say how long its bed position lasted, so it cannot be weighed against the "
                "others. State its duration, or fit it separately."
            )
        monitor.warn("The files do not say how long each bed position lasted. All are taken to last 1 s.")
        return [Visit(part.z_shift_mm, math.nan, 1.0) for part in prompts]
    for starts in (_stated_starts(prompts), firsts):
        timed = [
            visit._replace(start_s=visit.start_s + start - min(starts))
            for start, visits in zip(starts, own, strict=True)
            for visit in visits
        ]
        if _are_consecutive(timed):
            return timed
    return [visit._replace(start_s=math.nan) for visits in own for visit in visits]


def _are_consecutive(visits: Sequence[Visit]) -> bool:
    steps = pairwise(sorted(visits, key=lambda visit: visit.start_s))
    return not any(math.isnan(visit.start_s) for visit in visits) and all(
        one.offset_mm == later.offset_mm or later.start_s >= one.start_s + one.duration_s / 2 for one, later in steps
    )


def _clock(part: Part, monitor: Monitor) -> Clock:
    source, clock, seen = part.source, Clock(), 0
    if "time" in source.facts.columns:
        for chunk in (source.pairs if isinstance(source, CrystalSource) else source.chunks)(Counter()):
            clock.add(chunk["time"])
            seen += len(chunk["time"])
            monitor.progress("timing the bed positions", seen, source.facts.rows)
    return clock
