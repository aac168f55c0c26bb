"""Events in NumPy arrays: a `.npy` file, a `.npz` archive, or objects passed from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rdsrebin._io.containers.arrays import NPY_MAGIC, ZIP_MAGIC, Stored, in_memory, numpy_arrays
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.stated import is_statement, stated_facts
from rdsrebin._io.tables.arrays import chosen_array, table_of
from rdsrebin._io.tables.names import ColumnChoice
from rdsrebin._io.tables.source import table_source
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, SourceFacts

_IN_MEMORY = "`events`"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, ZIP_MAGIC))


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    return open_named_arrays(path, "NumPy arrays", numpy_arrays(path), options, monitor)


def open_arrays(events: Any, options: ReadOptions, monitor: Monitor) -> EventSource:
    """Events from one array, or from anything with keys and an array for each, such as a dict or a data frame."""
    if hasattr(events, "keys") and not all(isinstance(key, int) for key in events):
        arrays = {str(key): in_memory(events[key], f"'{key}' of {_IN_MEMORY}") for key in events}
    else:
        arrays = {"array": in_memory(events, _IN_MEMORY)}
    return open_named_arrays(None, "NumPy arrays", arrays, options, monitor)


def open_named_arrays(
    path: Path | None, format_name: str, arrays: Mapping[str, Stored], options: ReadOptions, monitor: Monitor
) -> EventSource:
    """Events from the arrays of a file, or with no `path` from Python. Some may state facts about the scan."""
    label = str(path or _IN_MEMORY)
    stated = {name.lower(): array.load(label) for name, array in arrays.items() if is_statement(name, array.size)}
    arrays = {name: array for name, array in arrays.items() if name.lower() not in stated}
    if options.group:
        arrays = chosen_array(label, arrays, options.group)
    facts = SourceFacts(format_name, (path,) if path else (), columns=(), **stated_facts(label, stated.get, monitor))
    return table_source(table_of(label, arrays, ColumnChoice.parse(options.columns), monitor), facts, options, monitor)
