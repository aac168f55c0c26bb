"""A table as a source of events."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.tables.columns import find_columns
from rdsrebin._io.tables.names import own_unit
from rdsrebin._io.tables.table import Table
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._types import Array

_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "delayed", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "0", "prompt", "falsch", "faux"), 0.0),
    **dict.fromkeys(("", "nan", "na"), math.nan),
}
_DOUBTFUL_ANGLE = 2 * math.pi + 1e-3
_UNLIKELY_ANGLE = 8 * math.pi


class TableSource:
    """The events of a table, in the types and units of a chunk. `facts` gives what the file says beside its columns."""

    def __init__(self, table: Table, facts: SourceFacts, options: ReadOptions, monitor: Monitor) -> None:
        options.refuse_trues_only(table.label)
        self._table, self._monitor = table, monitor
        self._columns = find_columns(table, options, monitor)
        length = table.fields[next(iter(self._columns.values())).field].length
        self.facts = replace(
            facts,
            columns=tuple(self._columns),
            origins={name: self._origin(name) for name in self._columns},
            rows=table.rows if length is None else length,
        )
        next(self.chunks(Counter()), None)  # what is wrong with the first rows is refused before any work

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
        return f"{place}, {column.unit or usual + ' (assumed)'}" if usual else place

    def _converted(self, name: str, values: Array) -> Array:
        column = self._columns[name]
        if name == "delayed":
            return self._flags(values)
        if values.dtype.kind not in "fiu":
            raise InputError(
                f"{self._table.label}: {column.field} holds values such as {str(values[0])[:40]!r}, not real numbers. "
                "Save it as numbers, or choose another column with --columns."
            )
        if name == "ring_difference":
            return np.minimum(np.abs(np.nan_to_num(values.astype(np.float32))), 2**15 - 1).astype(np.int16)
        if column.scale != 1:
            values = np.multiply(values, column.scale, dtype=np.float64)
        return np.require(values, np.float64 if name == "time" else np.float32, ("C", "A"))

    def _flags(self, values: Array) -> Array:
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
                f"{self._table.label}: {self._columns['delayed'].field} holds {str(values[wrong][0])[:40]!r}. "
                "Mark delayed events with true or 1, and prompts with false or 0."
            )
        return flags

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
