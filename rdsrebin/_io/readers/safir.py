"""SAFIR, MUPET and NeuroLF list-mode files: a 32-byte signature, then 64-bit records that are events or times."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.files import read_head
from rdsrebin._io.readers.crystal_events import NO_CRYSTAL, CrystalEvents, refuse_trues_only, tagged_decoder
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events import EventSource

_SIGNATURE_BYTES = 32
_LAYER_BITS = {b"SAFIR": 4, b"MUPET": 4, b"NeuroLF": 3}


def recognises(path: Path, head: bytes) -> bool:
    return any(head.startswith(name + b" CListModeData") for name in _LAYER_BITS)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    refuse_trues_only(path, options)
    name, scanner = read_head(path, _SIGNATURE_BYTES).split()[0], options.scanner
    if scanner is None or scanner.labels is None:
        raise InputError(
            f"{path} names its crystals by ring and position, without saying where they are. Pass its crystal map, "
            "with the columns ring, crystal, [layer,] x, y, z, as --scanner."
        )
    nameable = np.flatnonzero((scanner.labels < (1 << 8, 1 << 16, 1 << _LAYER_BITS[name])).all(axis=1))
    ids = np.full(scanner.labels[nameable].max(axis=0, initial=0) + 1, NO_CRYSTAL, np.uint32)
    ids[tuple(scanner.labels[nameable].T)] = nameable
    records = Records.in_file(path, _SIGNATURE_BYTES, 8, None, monitor)
    decoder, extras = tagged_decoder(records, "<i8", "listmode.safir", (ids, _LAYER_BITS[name]))
    origins = {"time": "time records, ms", "delayed": "bit 62"}
    return CrystalEvents(
        path, scanner, decoder, extras, format=name.decode(), files=(path,), origins=origins, rows=records.count
    )
