"""YRT-PET `.lmDat` files: packed records with no header, whose optional fields the content or the user must tell."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.readers.crystal_events import CrystalEvents, warn_of_preset
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.packed import Packed
from rdsrebin._io.readers.records import Records
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource

_WIDTHS = {"time": 4, "det1": 4, "doi1": 1, "det2": 4, "doi2": 1, "tof": 4, "randoms": 4}
_LAYOUTS = [
    (*crystals, *floats)
    for crystals in (("time", "det1", "det2"), ("time", "det1", "doi1", "det2", "doi2"))
    for floats in ((), ("tof",), ("randoms",), ("tof", "randoms"))
]


def recognises(path: Path, head: bytes) -> bool:
    return path.suffix.lower() == ".lmdat"


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    if (scanner := options.scanner) is None:
        raise InputError(f"{path} numbers its crystals without saying where they are. Pass its JSON file as --scanner.")
    warn_of_preset(path, scanner, monitor)
    fields = _named(path, options.columns) if options.columns else _found(path, len(scanner.centres), monitor)
    layout = _packed(fields)
    if options.columns and not _fits(path, fields, len(scanner.centres)) and path.stat().st_size % layout.size:
        raise InputError(f"{path} does not hold records of {','.join(fields)}. Correct --columns, or leave it out.")
    records = Records.in_file(path, 0, layout.size, None, monitor)
    if "randoms" in fields:
        monitor.warn(
            f"{path} has a randoms rate for each event, which a fit cannot use: it needs one for every line. "
            "Pass --randoms FILE."
        )
    if "doi1" in fields:
        monitor.warn(f"{path} has depths of interaction, which are not used: lines join the crystals' centres.")

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        return map(layout.decode, records.blocks("u1"))

    extras, origins = layout.extras(records, monitor), {"time": "first field, ms", "tof": "TOF field, ps"}
    return CrystalEvents(
        path, scanner, decoder, extras, format="YRT-PET", files=(path,), origins=origins, rows=records.count
    )


def _packed(fields: tuple[str, ...]) -> Packed:
    """YRT-PET's manual calls its TOF t₂ − t₁, but its projector takes it for t₁ − t₂, as we do."""
    *starts, size = np.cumsum([0, *(_WIDTHS[field] for field in fields)]).tolist()
    at = dict(zip(fields, starts, strict=True))
    return Packed(size, at["det1"], at["det2"], tof_at=at.get("tof"))


def _named(path: Path, columns: str) -> tuple[str, ...]:
    """The layout that `--columns` names. A - stands for the randoms."""
    fields = tuple("randoms" if name == "-" else name for name in re.split(r"[,\s]+", columns.strip().lower()))
    if fields not in _LAYOUTS:
        raise InputError(
            f"{path} is a YRT-PET list, so --columns must be time,det1,det2 or time,det1,doi1,det2,doi2, followed by "
            "tof, randoms or both if it has them."
        )
    return fields


def _all_records(path: Path, layout: Packed) -> Records:
    return Records(path, 0, layout.size, path.stat().st_size // layout.size)


def _fits(path: Path, fields: tuple[str, ...], crystals: int) -> bool:
    records = _all_records(path, layout := _packed(fields))
    return records.count > 0 and layout.fits(records, crystals)


def _found(path: Path, crystals: int, monitor: Monitor) -> tuple[str, ...]:
    """The only layout in which the records make sense. A lone float is a TOF if it is ever negative."""
    found = [fields for fields in _LAYOUTS if _fits(path, fields, crystals)]
    if not found:
        raise InputError(
            f"{path} does not begin with rising times and crystals below {crystals:,} in any of YRT-PET's layouts. "
            "Check --scanner; if the events are not in order of time, name the fields, as in --columns time,det1,det2."
        )
    layout = _packed(found[0])
    if "tof" in found[0] and (layout.sample(_all_records(path, layout))["tof"] < 0).any():
        found = [fields for fields in found if "tof" in fields]
    if len(found) > 1:
        choices = " or ".join(f"--columns {','.join(fields)}" for fields in found[:3])
        raise InputError(f"{path} does not say which fields it has, and its values leave a choice. Pass {choices}.")
    monitor.notice(f"{path.name} does not say which fields it has; its values fit only {','.join(found[0])}.")
    return found[0]
