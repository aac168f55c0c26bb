"""PETSIRD binary files, read through the `petsird` package: a header with the scanner, then time blocks.

Only the last block tells how long the scan lasted and where the bed has been, and the package decodes slowly. So a file
is decoded once, when it is opened, into a temporary file from which every pass reads.
"""

import os
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import RunError
from rdsrebin._events import Chunk
from rdsrebin._io.files import reading
from rdsrebin._io.readers.crystal_events import CrystalEvents, chosen_scanner
from rdsrebin._io.readers.joined import ChangedSource, moved
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.petsird_study import Course, study_facts
from rdsrebin._io.scanners.loading import PETSIRD_MAGIC
from rdsrebin._io.scanners.petsird import ModuleType, opened, scanner_of, tof_bins_ps
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.beds import bed_facts
from rdsrebin._pet.events.source import CHUNK_EVENTS, EventSource
from rdsrebin._types import Array

_DECODED_AT_ONCE = 1 << 14
_RECORD = np.dtype([("first", "u4"), ("second", "u4"), ("ms", "u4"), ("tof", "f4"), ("stop", "u4"), ("delayed", "?")])
"""`stop` is the place of the bed's position in `Course.positions`."""


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(PETSIRD_MAGIC)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    with opened(path) as (header, blocks):
        own, kinds = scanner_of(path, header.scanner)
        scanner, tof_bins = chosen_scanner(path, own, options), tof_bins_ps(header.scanner)
        course, spool = Course(path, header, monitor), _Spool(path)
        for rows in _rows(path, blocks, course, len(kinds), monitor):
            spool.add(_records(rows, kinds, tof_bins))
            monitor.progress("decoding PETSIRD", spool.count)
    offsets, visits = course.visits(scanner)
    several = len({visit.offset_mm for visit in visits}) > 1

    def decoder(_: Counter[str]) -> Iterator[Chunk]:
        for records in spool.blocks():
            chunk = {name: records[name].copy() for name in ("first", "second", "tof", "delayed")}
            yield chunk | {"time": records["ms"] / 1000} | ({"bed": offsets[records["stop"]]} if several else {})

    source = CrystalEvents(
        path,
        scanner,
        decoder,
        ("time", "delayed", *["tof"] * bool(tof_bins), *["bed"] * several),
        format="PETSIRD",
        files=(path,),
        origins={
            "time": "start of the time block, ms",
            "delayed": "the lists of delayed events",
            "tof": "centre of the TOF bin, mm",
        },
        rows=spool.count,
        tof_fwhm_ps=own.tof_fwhm_ps,
        energy_window_kev=own.energy_window_kev,
        energy_resolution=own.energy_resolution,
        bed_mm=visits[0].offset_mm if visits else 0.0,
        duration_s=course.duration_s,
        **study_facts(path, header, course.start_s, monitor),
    )
    if not several:
        return source
    columns = tuple(name for name in source.facts.columns if name != "bed")
    facts = replace(source.facts, columns=columns, **bed_facts(visits))
    return ChangedSource(source, lambda chunk: moved(chunk, chunk.pop("bed")), facts)


class _Spool:
    """Records in a temporary file that has no name, and goes with the last reference to this."""

    def __init__(self, origin: Path) -> None:
        self._origin, self.count = origin, 0
        self._file: Any = None

    def add(self, records: Array) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (the finalizer closes it)
                weakref.finalize(self, self._file.close)
            records.tofile(self._file)
        except OSError as error:
            raise RunError(
                f"The events of {self._origin} could not be kept in a temporary file: {error.strerror or error}. "
                f"They take {_RECORD.itemsize} bytes each; point TMPDIR to a folder with that much room."
            ) from None
        self.count += len(records)

    def blocks(self) -> Iterator[Array]:
        size = CHUNK_EVENTS * _RECORD.itemsize
        for start in range(0, self.count * _RECORD.itemsize, size):
            yield np.frombuffer(os.pread(self._file.fileno(), size, start), _RECORD)


def _rows(path: Path, blocks: Iterator[Any], course: Course, types: int, monitor: Monitor) -> Iterator[Array]:
    """For each event: both module types, both detection bins, the ms, if it is delayed, its TOF bin and bed stop."""
    rows: list[tuple[int, ...]] = []
    with reading(path, "PETSIRD"):
        try:
            for block in blocks:
                if not course.follow(block):
                    continue
                start, stop = block.value.time_interval.start, len(course.positions) - 1
                rows += [
                    (first_type, second_type, *event.detection_bins, start, delayed, event.tof_idx, stop)
                    for delayed, matrix in enumerate((block.value.prompt_events, block.value.delayed_events))
                    for first_type, lists in enumerate(_without_repeat(matrix, types))
                    for second_type, events in enumerate(lists)
                    for event in events
                ]
                if len(rows) >= _DECODED_AT_ONCE:
                    yield np.array(rows, np.int64).T
                    rows = []
        except (EOFError, BufferError):  # the package raises the second where a file ends within a value
            monitor.warn(f"{path} is cut short. Its whole time blocks are read.")
        if rows:
            yield np.array(rows, np.int64).T


def _without_repeat(matrix: list[Any], types: int) -> list[Any]:
    """The package's own example repeats the last row, for a module type that it does not have."""
    return matrix[:types] if len(matrix) == types + 1 and matrix[-1] == matrix[-2] else matrix


def _records(table: Array, kinds: list[ModuleType], tof_bins: dict[tuple[int, int], Array]) -> Array:
    # One more type, of no crystals, stands for any that the header lacks.
    crystals, energies = np.array([*(kind.efficiency.shape for kind in kinds), (0, 1)]).T
    kind = np.minimum(table[:2], len(kinds))
    within = table[2:4] // energies[kind]
    ids = np.where(within < crystals[kind], (np.cumsum(crystals) - crystals)[kind] + within, crystals.sum())
    tof = np.full(table.shape[1], np.nan)
    for (first_type, second_type), edges in tof_bins.items():
        chosen = (table[0] == first_type) & (table[1] == second_type) & (table[6] < len(edges) - 1)
        tof[chosen] = ((edges[1:] + edges[:-1]) / 2)[table[6, chosen]]
    return np.asarray(np.rec.fromarrays([*ids, table[4], tof, table[7], table[5]], _RECORD))
