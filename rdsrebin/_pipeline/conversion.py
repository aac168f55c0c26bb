"""Any acquisition as one plain HDF5 file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io.event_writer import write_events
from rdsrebin._io.files import replacing
from rdsrebin._io.results.names import stem_of
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.events import first_chunk, open_source, warn_of_other_unit
from rdsrebin._settings import Settings


def convert_events(settings: Settings, monitor: Monitor) -> None:
    """Write the events that the settings name to `settings.out`, whole or not at all."""
    source = open_source(settings, monitor)
    facts = replace(source.facts, radius_mm=settings.radius or source.facts.radius_mm)
    warn_of_other_unit(source, first_chunk(source), facts.radius_mm, monitor)
    out = settings.out or Path(f"{stem_of(settings.events[0])}_events.h5")
    left_out: Counter[str] = Counter()

    def chunks() -> Iterator[Chunk]:
        done = 0
        for chunk in source.chunks(left_out):
            yield chunk
            done += length_of(chunk)
            monitor.progress("converting events", done, facts.rows)

    with replacing(out, settings.overwrite) as temporary:
        if out.exists() and any(map(out.samefile, facts.files)):
            raise InputError(f"{out} is one of the files being read. Choose another --out.")
        count = write_events(temporary, chunks(), facts)
    reasons = "".join(f"; left out {number:,}: {reason}" for reason, number in left_out.items())
    monitor.notice(f"Wrote {count:,} events ({', '.join(facts.columns)}) to {out}{reasons}.")
    if facts.scanner:
        monitor.notice(f"The file does not describe {facts.scanner.name}: fit it with --scanner or --sensitivity.")
