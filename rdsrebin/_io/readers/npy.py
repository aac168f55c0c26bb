"""Events in NumPy arrays: a `.npy` file, a `.npz` archive, or objects passed from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rdsrebin._io.containers.arrays import NPY_MAGIC, ZIP_MAGIC, Stored, in_memory, numpy_arrays
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.stated import STATED, stated_facts
from rdsrebin._io.tables.arrays import chosen_array, table_of
from rdsrebin._io.tables.names import ColumnChoice
from rdsrebin._io.tables.source import TableSource
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, SourceFacts


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, ZIP_MAGIC))


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    return _source(str(path), (path,), numpy_arrays(path), options, monitor)


def open_arrays(events: Any, options: ReadOptions, monitor: Monitor) -> EventSource:
    """Events from one array, or from anything with keys and an array for each, such as a dict or a data frame."""
    label = "`events`"
    if hasattr(events, "keys") and not all(isinstance(key, int) for key in events):
        arrays = {str(key): in_memory(events[key], f"'{key}' of {label}") for key in events}
    else:
        arrays = {"array": in_memory(events, label)}
    return _source(label, (), arrays, options, monitor)


def _source(
    label: str, files: tuple[Path, ...], arrays: Mapping[str, Stored], options: ReadOptions, monitor: Monitor
) -> EventSource:
    stated = {name.lower(): array.load(label) for name, array in arrays.items() if name.lower() in STATED}
    arrays = {name: array for name, array in arrays.items() if name.lower() not in STATED}
    if options.group:
        arrays = chosen_array(label, arrays, options.group)
    facts = SourceFacts("NumPy arrays", files, columns=(), **stated_facts(label, stated.get, monitor))
    return TableSource(table_of(label, arrays, ColumnChoice.parse(options.columns), monitor), facts, options, monitor)
