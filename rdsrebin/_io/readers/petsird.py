"""PETSIRD binary files, read through the `petsird` package: a header with the scanner, then time blocks."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._events import Chunk
from rdsrebin._io.files import reading
from rdsrebin._io.readers.crystal_events import CrystalEvents, chosen_scanner
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.scanners.loading import PETSIRD_MAGIC
from rdsrebin._io.scanners.petsird import ModuleType, opened, scanner_of, tof_bins_ps
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._types import Array

_CHUNK_EVENTS = 1 << 14
"""The package decodes slowly, so small chunks keep the first look at a file, and the progress bar, quick."""


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(PETSIRD_MAGIC)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    with opened(path) as (header, _):
        scanner, kinds = scanner_of(path, header.scanner)
        tof_bins = tof_bins_ps(header.scanner)

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        rows: list[tuple[Any, ...]] = []
        for block in _event_blocks(path, monitor):
            rows += _rows(block)
            if len(rows) >= _CHUNK_EVENTS:
                yield _chunk(rows, kinds, tof_bins)
                rows = []
        if rows:
            yield _chunk(rows, kinds, tof_bins)

    return CrystalEvents(
        path,
        chosen_scanner(path, scanner, options),
        decoder,
        ("time", "delayed", *["tof"] * bool(tof_bins)),
        format="PETSIRD",
        files=(path,),
        origins={
            "time": "start of the time block, ms",
            "delayed": "the lists of delayed events",
            "tof": "centre of the TOF bin, mm",
        },
        tof_fwhm_ps=scanner.tof_fwhm_ps,
        energy_window_kev=scanner.energy_window_kev,
        energy_resolution=scanner.energy_resolution,
        metadata={"ManufacturersModelName": header.scanner.model_name} if header.scanner.model_name else {},
    )


def _event_blocks(path: Path, monitor: Monitor) -> Iterator[Any]:
    with opened(path) as (_, blocks), reading(path, "PETSIRD"):
        try:
            for block in blocks:
                if hasattr(block.value, "prompt_events"):
                    yield block.value
                elif "Movement" in block.tag:
                    monitor.warn(f"{path} records movements of the bed or the gantry, which are not applied.")
        except (EOFError, BufferError):  # the package raises the second where a file ends within a value
            monitor.warn(f"{path} is cut short. Its whole time blocks are read.")


def _rows(block: Any) -> list[tuple[Any, ...]]:
    """For each event: the two module types, the two detection bins, the time in ms, if it is delayed, the TOF bin."""
    start = block.time_interval.start
    return [
        (first_type, second_type, *event.detection_bins, start, delayed, event.tof_idx)
        for delayed, matrix in enumerate((block.prompt_events, block.delayed_events))
        for first_type, lists in enumerate(matrix)
        for second_type, events in enumerate(lists)
        for event in events
    ]


def _chunk(rows: list[tuple[Any, ...]], kinds: list[ModuleType], tof_bins: dict[tuple[int, int], Array]) -> Chunk:
    table = np.array(rows, np.int64).T
    # One more type, of no crystals, stands for any that the header lacks.
    crystals, energies = np.array([*(kind.efficiency.shape for kind in kinds), (0, 1)]).T
    kind = np.minimum(table[:2], len(kinds))
    within = table[2:4] // energies[kind]
    ids = np.where(within < crystals[kind], (np.cumsum(crystals) - crystals)[kind] + within, crystals.sum())
    first, second = np.ascontiguousarray(ids, np.uint32)
    tof = np.full(len(first), np.nan, np.float32)
    for (first_type, second_type), edges in tof_bins.items():
        chosen = (table[0] == first_type) & (table[1] == second_type) & (table[6] < len(edges) - 1)
        tof[chosen] = ((edges[1:] + edges[:-1]) / 2)[table[6, chosen]]
    return {"first": first, "second": second, "time": table[4] / 1000, "delayed": table[5].astype(bool), "tof": tof}
