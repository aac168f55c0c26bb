"""Siemens Inveon `.lst` files: bare 48-bit packets, each an event or a tag."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.containers.text import encoding_of, read_text
from rdsrebin._io.readers.crystal_events import CrystalEvents, chosen_scanner
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._io.scanners import presets
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource

_MODELS = ("5000", "5001", "5500")


def recognises(path: Path, head: bytes) -> bool:
    return path.name.lower().endswith(".lst.hdr") or (path.suffix.lower() == ".lst" and not encoding_of(head))


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    data = path.with_suffix("") if path.suffix.lower() == ".hdr" else path
    if not data.is_file():
        raise InputError(f"{path} is the header of {data.name}, which is missing. Put it beside the header.")
    headers = [header for header in {path, data.with_name(f"{data.name}.hdr")} - {data} if header.is_file()]
    for header in headers:
        if (model := re.search(r"^model\s+(\d+)", read_text(header), re.M)) and model[1] not in _MODELS:
            raise InputError(
                f"{header} is from microPET model {model[1]}, and only the Inveon's packets are known. Save the events "
                "as a table of endpoints."
            )
    records, scanner = Records.in_file(data, 0, 6, None, monitor), chosen_scanner(data, presets.inveon(), options)
    if not scanner.files:
        monitor.warn(
            f"{data}: where the Inveon's first crystal lies, and which way its numbers run, are not confirmed, so the "
            "image may be turned or mirrored. A crystal table as --scanner settles both."
        )

    def decoded(ticks: np.ndarray) -> Iterator[Chunk]:
        for block in records.blocks("<u2"):
            room = len(block) // 3
            (first, second), delayed, time = np.empty((2, room), np.uint32), np.empty(room, bool), np.empty(room)
            count = int(native.call("listmode.inveon", block, ticks, first, second, delayed, time))
            yield {"first": first[:count], "second": second[:count], "time": time[:count], "delayed": delayed[:count]}

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        return decoded(np.zeros(1, np.int64))

    ticks = np.zeros(1, np.int64)
    timed = any(ticks[0] for _ in islice(decoded(ticks), 64))
    return CrystalEvents(
        data,
        scanner,
        decoder,
        ("time", "delayed") if timed else ("delayed",),
        format="Siemens Inveon",
        files=(data, *headers),
        origins={"time": "time tags, 200 µs each", "delayed": "bit 42 clear"},
        rows=records.count,
    )
