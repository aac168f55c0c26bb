"""CASToR list-mode data: a `.cdh` header, and a `.cdf` file of packed records whose fields the header switches on."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.containers.text import encoding_of
from rdsrebin._io.readers.crystal_events import CrystalEvents
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._io.scanners import castor
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.scanners.scanner import Scanner

_CORRECTIONS = ("attenuation", "scatter", "random", "normalization")
_KINDS_NOT_TRUE = {"scattered": (2, 3), "random": (4,)}


def recognises(path: Path, head: bytes) -> bool:
    encoding = encoding_of(head)
    is_header = encoding and re.search(r"^\s*Data filename\s*:", head.decode(encoding, "replace"), re.I | re.M)
    return bool(is_header) or path.suffix.lower() == ".cdf"


@dataclass(frozen=True)
class _Layout:
    size: int
    most_lines: int
    kind_at: int | None
    """The offset of the byte that tells true, scattered and random events apart."""

    @classmethod
    def of(cls, header: castor.CastorHeader, float_bytes: int) -> "_Layout":
        attenuation, *others = (_flag(header, f"{name} correction flag") for name in _CORRECTIONS)
        has_kind, most_lines = (
            _flag(header, "coincidence kind flag"),
            header.integer("maximum number of lines per event", 1, 1),
        )
        floats = attenuation + sum(others) + _flag(header, "TOF information flag") + 2 * _interaction_axes(header)
        size = 4 + has_kind + floats * float_bytes + 2 * (most_lines > 1) + 8 * most_lines
        return cls(size, most_lines, 4 + attenuation * float_bytes if has_kind else None)

    def decode(self, block: np.ndarray) -> Chunk:
        crystals, time = np.empty((2, len(block) // self.size), np.uint32), np.empty(len(block) // self.size)
        native.call("listmode.castor", block, self.size, self.most_lines, *crystals, time)
        return {"first": crystals[0], "second": crystals[1], "time": time}


def _flag(header: castor.CastorHeader, key: str) -> bool:
    return header.word(key, "0") not in ("0", "false")


def _interaction_axes(header: castor.CastorHeader) -> int:
    """Along how many axes each end has a position of interaction within its crystal."""
    flags = header.numbers("POI correction flag") if "POI correction flag" in header else []
    if flags == [1] and "POI capability" in header:
        flags = header.numbers("POI capability")
    return sum(flag > 0 for flag in flags)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    header = castor.CastorHeader(_header_beside(path) if path.suffix.lower() == ".cdf" else path)
    if (
        header.word("data mode") not in ("list-mode", "listmode", "list", "0")
        or header.word("data type", "pet") != "pet"
    ):
        held = f"{header.text('data type', 'PET')} data in {header.text('data mode')} mode"
        raise InputError(f"{header.path} describes {held}. Give PET list-mode data.")
    data = header.data_file("data filename") if path == header.path else path
    records, layout = _records(header, data, monitor)
    if layout.kind_at is None:
        options.refuse_trues_only(path)
    if unused := [name for name in _CORRECTIONS if _flag(header, f"{name} correction flag")]:
        monitor.warn(
            f"{path} has {', '.join(unused)} factors for each event, which a fit cannot use: it needs them for every "
            "line. Pass --sensitivity, --mu-map, --randoms or --scatter."
        )

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        for block in records.blocks("u1"):
            chunk = layout.decode(block)
            yield _trues(chunk, block[layout.kind_at :: layout.size], dropped) if options.trues_only else chunk

    steps = np.diff(layout.decode(next(records.blocks("u1")))["time"])
    counted = len(steps) >= 100 and np.allclose(steps, 1e-3)
    if counted:
        monitor.notice(f"The time field of {data.name} only counts the events, so they are read without times.")
    isotope = header.text("isotope", "unknown").replace("-", "")
    return CrystalEvents(
        data,
        _scanner(header, options),
        decoder,
        () if counted else ("time",),
        format="CASToR",
        files=(header.path, data),
        origins={"time": "first field, ms"},
        rows=records.count,
        metadata={} if isotope.lower() == "unknown" else {"TracerRadionuclide": isotope},
    )


def _header_beside(data: Path) -> Path:
    for header in (data.with_suffix(".cdh"), data.with_suffix(".Cdh")):
        if header.is_file():
            return header
    raise InputError(f"{data} cannot be read without its CASToR header. Give the .cdh file instead.")


def _records(header: castor.CastorHeader, data: Path, monitor: Monitor) -> tuple[Records, _Layout]:
    """The records and their layout. The width of a float is a setting of CASToR's build, which only the size tells."""
    stated, size = header.integer("number of events"), data.stat().st_size
    single, double = _Layout.of(header, 4), _Layout.of(header, 8)
    layout = double if size == stated * double.size else single
    if size > stated * layout.size:
        raise InputError(
            f"{data} has {size:,} bytes, but {header.path.name} describes {stated:,} events of {layout.size} bytes. "
            "Correct its number of events or its flags."
        )
    return Records.in_file(data, 0, layout.size, stated, monitor), layout


def _scanner(header: castor.CastorHeader, options: ReadOptions) -> Scanner:
    scanner = options.scanner
    if scanner is None:
        name = header.text("scanner name")
        files = [header.path.parent / f"{name}{suffix}" for suffix in castor.SUFFIXES]
        if (found := next((file for file in files if file.is_file()), None)) is None:
            raise InputError(
                f"{header.path} is for the scanner {name}, whose crystal table is not beside it. Pass {name}.lut, "
                "from CASToR's config/scanner folder, as --scanner."
            )
        scanner = castor.load(found)
    if (limit_mm := header.number("maximum axial difference mm", -1)) > 0:
        heights = scanner.layout.ring_z - scanner.layout.ring_z[0]
        return replace(scanner, max_ring_difference=int(np.count_nonzero(heights <= limit_mm + 0.01)) - 1)
    return scanner


def _trues(chunk: Chunk, kinds: np.ndarray, dropped: Counter[str]) -> Chunk:
    keep = np.ones(len(kinds), bool)
    for reason, codes in _KINDS_NOT_TRUE.items():
        unwanted = np.isin(kinds, codes)
        dropped += Counter({reason: int(unwanted.sum())})
        keep &= ~unwanted
    return {name: column[keep] for name, column in chunk.items()}
