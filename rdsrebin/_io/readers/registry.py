"""Tells a file's format from its content, and opens it."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, cast

from rdsrebin._errors import InputError
from rdsrebin._io.files import read_head
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events import EventSource

FORMATS = ("hdf5", "npy", "delimited")
"""The modules that are asked, in this order: a format comes before any more general one that would also take it."""


class Format(Protocol):
    """A module that reads one format. It imports heavy packages only once it has recognised a file."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether the file, whose first 64 KiB are `head`, is of this format."""
        ...

    def open_file(self, path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
        """Check all that can be checked quickly. The source keeps no file open between passes."""
        ...


def open_events(events: Sequence[Path] | Any, options: ReadOptions, monitor: Monitor) -> EventSource:
    """One acquisition, from its files or from arrays in any layout that a `.npy` or `.npz` file may have."""
    return _open_file(events[0], options, monitor)


def _open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    head = read_head(path)
    for name in FORMATS:
        reader = cast(Format, import_module(f"{__package__}.{name}"))
        if reader.recognises(path, head):
            return reader.open_file(path, options, monitor)
    raise InputError(f"{path} is in no known format.")
