"""Tells a file's format from its content, and opens it."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, cast

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import GZIP_MAGIC
from rdsrebin._io.files import read_head
from rdsrebin._io.readers.joined import AmendedSource, Part, joined
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource

FORMATS = (
    "gate",
    "rdf9",
    "hdf5",
    "npy",
    "matlab",
    "safir",
    "petsird",
    "petlink",
    "castor",
    "yrt",
    "inveon",
    "delimited",
)
"""The modules that are asked, in this order: a format comes before any more general one that would also take it."""
_BED_SENSE_UNKNOWN = "GE RDF9"


class Format(Protocol):
    """A module that reads one format. It imports heavy packages only once it has recognised a file."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether the file, whose first 64 KiB are `head`, is of this format."""
        ...

    def open_file(self, path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
        """Check all that can be checked quickly. The source keeps no file open between passes."""
        ...


def open_events(events: Sequence[Any], options: ReadOptions, monitor: Monitor) -> EventSource:
    """One acquisition. Each item is a Path, or arrays in any layout that a `.npy` or `.npz` file may have."""
    items = [*events, *options.delayed_events]
    _require_distinct([item for item in items if isinstance(item, Path)])
    parts = [
        Part(str(item) if isinstance(item, Path) else f"Array {k + 1}", _open(item, options, monitor), k >= len(events))
        for k, item in enumerate(items)
    ]
    parts = _once_each(parts, monitor)
    _require_known_bed_sense(parts)
    empty = [part.label for part in parts if part.source.facts.rows == 0]
    if all(part.label in empty for part in parts if not part.all_delayed):
        raise InputError(f"{empty[0]} holds no events. Check that it is the right file, and was written in full.")
    for label in empty:
        monitor.warn(f"{label} holds no events.")
    source = joined(parts, monitor)
    return AmendedSource(source, scanner=options.scanner) if options.scanner and not source.facts.scanner else source


def _require_distinct(paths: list[Path]) -> None:
    seen: dict[tuple[int, int], Path] = {}
    for path in paths:
        read_head(path, 1)
        status = path.stat()
        if status.st_ino and (identity := (status.st_dev, status.st_ino)) in seen:
            raise InputError(f"{seen[identity]} and {path} are one file, whose events would count twice. Name it once.")
        seen[status.st_dev, status.st_ino] = path


def _once_each(parts: list[Part], monitor: Monitor) -> list[Part]:
    """Without the second name of a scan that a glob caught both by its header and by its data file."""
    kept: dict[object, Part] = {}
    for part in parts:
        first = kept.setdefault(frozenset(file.resolve() for file in part.source.facts.files) or id(part), part)
        if first is not part and first.all_delayed != part.all_delayed:
            raise InputError(
                f"{first.label} and {part.label} are one scan, given as prompts and as delayeds. Name it once."
            )
        if first is not part:
            monitor.notice(f"{first.label} and {part.label} belong to one scan, which is read once.")
    return list(kept.values())


def _require_known_bed_sense(parts: list[Part]) -> None:
    beds = {part.source.facts.bed_mm: part.label for part in parts if part.source.facts.format == _BED_SENSE_UNKNOWN}
    if len(beds) > 1:
        raise InputError(
            f"{' and '.join(list(beds.values())[:2])} are at different bed positions, and which way the bed moves "
            f"along z in {_BED_SENSE_UNKNOWN} is not confirmed. Fit each on its own."
        )


def _open(item: Any, options: ReadOptions, monitor: Monitor) -> EventSource:
    if not isinstance(item, Path):
        from rdsrebin._io.readers.npy import open_arrays

        return open_arrays(item, options, monitor)
    head = read_head(item)
    try:
        return _open_file(item, head, options, monitor)
    except InputError:
        from rdsrebin._io.readers.mistaken import refuse_other_input

        refuse_other_input(item, head)
        raise


def _open_file(path: Path, head: bytes, options: ReadOptions, monitor: Monitor) -> EventSource:
    for name in FORMATS:
        reader = cast(Format, import_module(f"{__package__}.{name}"))
        if reader.recognises(path, head):
            return reader.open_file(path, options, monitor)
    if head.startswith(GZIP_MAGIC):
        raise InputError(f"{path} is gzipped binary data, and only text is read in that form. Unpack it with gunzip.")
    raise InputError(
        f"{path} is in no known event format. If it is a scanner's data file, name its header instead; "
        "otherwise save the events as HDF5, .npy, .npz or delimited text."
    )
