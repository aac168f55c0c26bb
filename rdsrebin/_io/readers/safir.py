"""SAFIR, MUPET and NeuroLF list-mode files: a 32-byte signature, then 64-bit records that are events or times."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.files import read_head
from rdsrebin._io.readers.crystal_events import CrystalEvents, Tags, decoding, tagged_decoder, warn_of_preset
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource

_SIGNATURE_BYTES = 32
_MOST_LABELS = 1 << 24
_LAYER_BITS = {b"SAFIR": 4, b"MUPET": 4, b"NeuroLF": 3}


def recognises(path: Path, head: bytes) -> bool:
    return any(head.startswith(name + b" CListModeData") for name in _LAYER_BITS)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    name, scanner = read_head(path, _SIGNATURE_BYTES).split()[0], options.scanner
    if scanner is None or scanner.labels is None:
        raise InputError(
            f"{path} names its crystals by ring and position, without saying where they are. Pass its crystal map, "
            "with the columns ring, crystal, [layer,] x, y, z, as --scanner."
        )
    warn_of_preset(path, scanner, monitor)
    sizes = scanner.labels.max(axis=0) + 1
    if sizes.prod() > _MOST_LABELS:
        raise InputError(
            f"{scanner.name} numbers its rings, crystals and layers up to {', '.join(map(str, sizes - 1))}, "
            f"which {path} cannot mean. Check the order of its columns."
        )
    records = Records.in_file(path, _SIGNATURE_BYTES, 8, None, monitor)
    decoder, extras = tagged_decoder(records, Tags("<u8", 48), decoding("listmode.safir", sizes, _LAYER_BITS[name]))
    ids, origins = (
        np.ravel_multi_index(tuple(scanner.labels.T), sizes),
        {"time": "time records, ms", "delayed": "bit 62"},
    )
    return CrystalEvents(
        path, scanner, decoder, extras, ids, format=name.decode(), files=(path,), origins=origins, rows=records.count
    )
