"""Several files as one acquisition."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from rdsrebin._backends.array.events import CRYSTAL_IDS, ENDPOINTS
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io.readers.companions import mention_unnamed, with_delayeds_marked
from rdsrebin._io.readers.part import Part as Part
from rdsrebin._io.readers.timeline import placed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import CrystalSource, EventSource, SourceFacts
from rdsrebin._pet.scanners.lattice import line_through
from rdsrebin._types import Array

_NEUTRAL = {"delayed": np.False_, "weight": np.float32(1), "tof": np.float32("nan")}
"""What a column is in a file that lacks it."""
_OF_THE_SCANNER = ("tof_fwhm_ps", "energy_window_kev", "energy_resolution")


class JoinedSource:
    """The events of each part in turn, with the columns that all parts can supply."""

    def __init__(self, parts: Sequence[Part], placing: dict[str, Any], monitor: Monitor) -> None:
        self._parts = parts
        every = [part.source.facts for part in parts]
        self._as_lines = any("theta" in facts.columns for facts in every)
        columns = self._shared_columns(monitor)
        rows = [facts.rows for facts in every if facts.rows is not None]
        self.facts = SourceFacts(
            " and ".join(dict.fromkeys(facts.format for facts in every)),
            tuple(dict.fromkeys(file for facts in every for file in facts.files)),
            columns,
            {name: origin for name, origin in every[0].origins.items() if name in columns},
            sum(rows) if len(rows) == len(every) else None,
            _shared_radius(parts, monitor),
            next((facts.scanner for facts in every if facts.scanner), None),
            next((facts.patient_position for facts in every if facts.patient_position), None),
            {key: value for facts in reversed(every) for key, value in facts.metadata.items()},
            **{name: _shared(parts, name, monitor) for name in _OF_THE_SCANNER},
            **placing,
        )

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        for part in self._parts:
            yield from self._completed(part, part.source.chunks(dropped), self.facts.columns)

    def _completed(self, part: Part, chunks: Iterable[Chunk], columns: Sequence[str]) -> Iterator[Chunk]:
        for chunk in chunks:
            count = length_of(chunk)
            if part.z_shift_mm:
                chunk = moved(chunk, np.float32(part.z_shift_mm))
            if part.time_shift_s and "time" in chunk:
                chunk = chunk | {"time": chunk["time"] + part.time_shift_s}
            if self._as_lines and "theta" not in chunk:
                chunk = _as_lines(chunk)
            if part.all_delayed:  # the difference of their times may hold the offset of the delayed window
                chunk = chunk | {"delayed": np.ones(count, bool), "tof": np.full(count, _NEUTRAL["tof"])}
            yield {name: chunk[name] if name in chunk else np.full(count, _NEUTRAL[name]) for name in columns}

    def _shared_columns(self, monitor: Monitor) -> tuple[str, ...]:
        supplied = {}
        for part in self._parts:
            names = [*part.source.facts.columns, *["delayed"] * part.all_delayed]
            if self._as_lines and "theta" not in names:
                names = ["theta", "s", *["z"] * ("z1" in names), *(name for name in names if name[-1] not in "12")]
            supplied[part.label] = [n for n in names if n != "tof" or not (self._as_lines or part.all_delayed)]
        shared = []
        for name in dict.fromkeys(name for names in supplied.values() for name in names):
            lacking = [label for label, names in supplied.items() if name not in names]
            if not lacking or name in _NEUTRAL:
                shared.append(name)
            elif name != "z2":
                monitor.warn(f"{lacking[0]} has no {name.rstrip('1')} column, so that of the other files is not used.")
        return tuple(shared)


class _JoinedCrystals(JoinedSource):
    """A `CrystalSource` of parts that number their crystals alike."""

    @property
    def crystals(self) -> Array:
        return cast(CrystalSource, self._parts[0].source).crystals

    def pairs(self, dropped: Counter[str]) -> Iterator[Chunk]:
        others = [name for name in self.facts.columns if name not in (*ENDPOINTS, "ring_difference")]
        for part in self._parts:
            pairs = cast(CrystalSource, part.source).pairs(dropped)
            yield from self._completed(part, pairs, (*CRYSTAL_IDS, *others))


def joined(parts: Sequence[Part], monitor: Monitor) -> EventSource:
    """The parts as one source."""
    parts = with_delayeds_marked(parts, monitor)
    mention_unnamed(parts, monitor)
    if len(parts) == 1:
        return parts[0].source
    _require_one_setting(parts)
    parts, placing = placed(parts, monitor)
    tables = [part.source.crystals for part in parts if isinstance(part.source, CrystalSource)]
    alike = len(tables) == len(parts) and all(np.array_equal(table, tables[0], equal_nan=True) for table in tables)
    return (_JoinedCrystals if alike and "beds" not in placing else JoinedSource)(parts, placing, monitor)


def moved(chunk: Chunk, shift_mm: Array) -> Chunk:
    """The events further along z."""
    return chunk | {name: chunk[name] + shift_mm for name in ("z", "z1", "z2") if name in chunk}


class AmendedSource:
    """A source with more facts than its file states. Where they newly list `ring_difference`, it follows from z."""

    def __init__(self, source: EventSource, **changes: Any) -> None:
        self._source = source
        self.facts = replace(source.facts, **changes)

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        for chunk in self._source.chunks(dropped):
            if self.facts.scanner and "ring_difference" in self.facts.columns and "ring_difference" not in chunk:
                layout = self.facts.scanner.layout
                ends = chunk["z1"], chunk["z2"]
                if self.facts.beds:  # z has left the scanner's frame, so only the distance between the ends tells
                    ends = layout.ring_z[:1], layout.ring_z[0] + np.abs(ends[0] - ends[1])
                first, second = map(layout.nearest_ring, ends)
                chunk = chunk | {"ring_difference": np.abs(first - second).astype(np.int16)}
            yield chunk


class ChangedSource:
    """A source with other facts, whose chunks pass through `change`."""

    def __init__(self, source: EventSource, change: Callable[[Chunk], Chunk], facts: SourceFacts) -> None:
        self._source, self._change, self.facts = source, change, facts

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        return (self._change(chunk) for chunk in self._source.chunks(dropped))


class _ChangedCrystals(ChangedSource):
    @property
    def crystals(self) -> Array:
        return cast(CrystalSource, self._source).crystals

    def pairs(self, dropped: Counter[str]) -> Iterator[Chunk]:
        return (self._change(chunk) for chunk in cast(CrystalSource, self._source).pairs(dropped))


def changed(source: EventSource, change: Callable[[Chunk], Chunk] = dict, **facts: Any) -> EventSource:
    """The source with other `facts`, and each chunk passed through `change`, which must leave the LORs alone.

    A `CrystalSource` stays one.
    """
    kind = _ChangedCrystals if isinstance(source, CrystalSource) else ChangedSource
    return kind(source, change, replace(source.facts, **facts))


def _as_lines(chunk: Chunk) -> Chunk:
    x1, y1, x2, y2 = (chunk[name].astype(np.float64) for name in ("x1", "y1", "x2", "y2"))
    with np.errstate(invalid="ignore", over="ignore"):
        theta, s = line_through(x1, y1, x2, y2)
        lines = {"theta": np.where((x1 == x2) & (y1 == y2), np.nan, theta), "s": s}
        if "z1" in chunk:
            lines["z"] = (chunk["z1"] + chunk["z2"]) / 2
        return chunk | {name: values.astype(np.float32) for name, values in lines.items()}


def _shared_radius(parts: Sequence[Part], monitor: Monitor) -> float | None:
    radii = {part.source.facts.radius_mm: part.label for part in parts if part.source.facts.radius_mm}
    if len(radii) > 1:
        stated = ", ".join(f"{radius:g} mm in {label}" for radius, label in radii.items())
        monitor.warn(f"The files state different radii ({stated}), so none of them is used. Are they of one scan?")
    return next(iter(radii)) if len(radii) == 1 else None


def _shared(parts: Sequence[Part], name: str, monitor: Monitor) -> Any:
    """The first value that the parts state for one of their facts."""
    stated = [(part.label, value) for part in parts if (value := getattr(part.source.facts, name)) is not None]
    for label, value in stated[1:]:
        if not np.allclose(value, stated[0][1], rtol=0.01):
            monitor.warn(f"{name} is {value} in {label}, but {stated[0][1]} in {stated[0][0]}, which is used.")
    return stated[0][1] if stated else None


def _require_one_setting(parts: Sequence[Part]) -> None:
    scanners = [(part.label, scanner) for part in parts if (scanner := part.source.facts.scanner)]
    for label, scanner in scanners[1:]:
        if not np.array_equal(scanner.centres, scanners[0][1].centres):
            raise InputError(f"{scanners[0][0]} and {label} come from different scanners. Fit them separately.")
    positions = {position: part.label for part in parts if (position := part.source.facts.patient_position)}
    if len(positions) > 1:
        stated = ", ".join(f"{position} in {label}" for position, label in positions.items())
        raise InputError(f"The patient lay differently in these files: {stated}. Fit them separately.")
