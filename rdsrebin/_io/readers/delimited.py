"""Events in delimited text, gzipped or not."""

from pathlib import Path

from rdsrebin._io.containers.text import encoding_of, unpacked_head
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.stated import stated_facts, stated_in_text
from rdsrebin._io.tables.source import table_source
from rdsrebin._io.tables.text import TextFile
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, SourceFacts


def recognises(path: Path, head: bytes) -> bool:
    return encoding_of(unpacked_head(path)) is not None


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    file = TextFile(path, monitor)
    stated = stated_facts(path, lambda name: stated_in_text(file.preamble, name), monitor)
    return table_source(file.table, SourceFacts("delimited text", (path,), (), **stated), options, monitor)
