"""A table as a source of events."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.tables.columns import MARKS, find_columns
from rdsrebin._io.tables.names import NUMBERS, own_unit, standard_name
from rdsrebin._io.tables.plausible import unlike_detectors
from rdsrebin._io.tables.table import Table
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import ASSUMED, EventSource, SourceFacts
from rdsrebin._types import Array

_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "delayed", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "0", "prompt", "falsch", "faux"), 0.0),
    **dict.fromkeys(("", "nan", "na"), math.nan),
}
_DOUBTFUL_ANGLE = 2 * math.pi + 1e-3
_UNLIKELY_ANGLE = 8 * math.pi


def table_source(table: Table, facts: SourceFacts, options: ReadOptions, monitor: Monitor) -> EventSource:
    """The events of a table. `facts` gives what the file says beside its columns."""
    source = _TableSource(_trues(table, options) if options.trues_only else table, facts, options, monitor)
    if source.facts.columns[0] not in NUMBERS:
        return source
    from rdsrebin._io.tables.crystals import through_scanner

    return through_scanner(table.label, source, options.scanner, monitor)


def _trues(table: Table, options: ReadOptions) -> Table:
    """The table without the rows that a simulation has marked."""
    marks = {name: name.casefold() for name in table.fields if name.casefold() in MARKS}
    if not marks:
        options.refuse_trues_only(table.label)
    marks = {name: "delayed" for name in table.fields if standard_name(name) == "delayed"} | marks
    return table.without(
        list(marks),
        lambda piece: {reason: _flags(table.label, name, piece[name]) == 1 for name, reason in marks.items()},
    )


class _TableSource:
    """The columns of a table, in the types and units of a chunk. Crystal numbers stay under their own names."""

    def __init__(self, table: Table, facts: SourceFacts, options: ReadOptions, monitor: Monitor) -> None:
        self._table, self._monitor = table, monitor
        self._columns = find_columns(table, options, monitor)
        length = table.fields[next(iter(self._columns.values())).field].length
        self.facts = replace(
            facts,
            columns=tuple(self._columns),
            origins={name: self._origin(name) for name in self._columns},
            rows=table.rows if length is None else length,
        )
        sample = next(self.chunks(Counter()), {})  # what is wrong with the first rows is refused before any work
        fields = {name: column.field for name, column in self._columns.items()}
        if "x1" in sample and (fault := unlike_detectors(sample, fields)):
            monitor.warn(f"{table.label}: {fault}.")

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        columns = self._columns
        for piece in self._table.read(list(dict.fromkeys(column.field for column in columns.values())), dropped):
            with np.errstate(over="ignore", invalid="ignore"):
                chunk = {name: self._converted(name, piece[column.field]) for name, column in columns.items()}
            if "theta" in chunk and not columns["theta"].unit:
                self._require_radians(chunk["theta"])
            if "delayed" in chunk and chunk["delayed"].dtype != bool:
                first = self.facts.columns[0]  # an event that is neither prompt nor delayed is dropped like any NaN
                chunk[first] = np.where(np.isnan(chunk["delayed"]), np.float32("nan"), chunk[first])
                chunk["delayed"] = chunk["delayed"] == 1
            yield chunk

    def _origin(self, name: str) -> str:
        column, usual = self._columns[name], own_unit(name)
        place = f"column {column.field}" if column.field.isdecimal() else column.field
        return f"{place}, {column.unit or usual + ASSUMED}" if usual else place

    def _converted(self, name: str, values: Array) -> Array:
        column = self._columns[name]
        if name == "delayed":
            return _flags(self._table.label, column.field, values)
        if values.dtype.kind not in "fiu":
            raise InputError(
                f"{self._table.label}: {column.field} holds values such as {str(values[0])[:40]!r}, not real numbers. "
                "Save it as numbers, or choose another column with --columns."
            )
        if name == "ring_difference":
            return np.minimum(np.abs(np.nan_to_num(values.astype(np.float32))), 2**15 - 1).astype(np.int16)
        if column.scale != 1:
            values = np.multiply(values, column.scale, dtype=np.float64)
        return np.require(values, np.float64 if name in ("time", *NUMBERS) else np.float32, ("C", "A"))

    def _require_radians(self, theta: Array) -> None:
        if theta.min() >= -_DOUBTFUL_ANGLE and theta.max() <= _DOUBTFUL_ANGLE:
            return
        largest = np.abs(theta[np.isfinite(theta)]).max(initial=0)
        if largest > _UNLIKELY_ANGLE:
            raise InputError(
                f"{self._table.label}: theta reaches {largest:.4g} and has no unit, so it looks like degrees. "
                "Pass --angle-unit deg, or --angle-unit rad if it is not."
            )
        if largest > _DOUBTFUL_ANGLE:
            self._monitor.warn(
                f"{self._table.label}: theta goes beyond a full turn and has no unit. It is taken as radians; "
                "pass --angle-unit deg if it is in degrees."
            )


def _flags(label: str, field: str, values: Array) -> Array:
    """Booleans; or 0, 1 and NaN where some are missing."""
    if values.dtype == bool:
        return np.ascontiguousarray(values)
    flags = values
    if values.dtype.kind not in "fiu":
        words = (word.decode("latin-1") if isinstance(word, bytes) else str(word) for word in values.tolist())
        flags = np.array([_FLAGS.get(word.strip().lower(), -1.0) for word in words])
    unclear = (flags != 0) & (flags != 1)
    if not unclear.any():
        return flags == 1
    if (wrong := unclear & ~np.isnan(flags)).any():
        raise InputError(
            f"{label}: {field} holds {str(values[wrong][0])[:40]!r}. "
            "Mark such events with true or 1, and the others with false or 0."
        )
    return flags
