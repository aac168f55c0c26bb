"""CASToR list-mode data: a `.cdh` header, and a `.cdf` file of packed records whose fields the header switches on."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.containers.text import encoding_of
from rdsrebin._io.readers.crystal_events import CrystalEvents, warn_of_preset
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.packed import Packed
from rdsrebin._io.readers.records import Records
from rdsrebin._io.scanners import castor
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.scanners.scanner import Scanner

_CORRECTIONS = ("attenuation", "scatter", "random", "normalization")
_KIND, _TOF, _POI = "Coincidence kind flag", "TOF information flag", "POI correction flag"
_FLAGS = (*(f"{name.title()} correction flag" for name in _CORRECTIONS), _KIND, _TOF, _POI)
_KINDS_NOT_TRUE = {"scattered": (2, 3), "random": (4,)}
_LONGEST_TOF_PS = 1e6


def recognises(path: Path, head: bytes) -> bool:
    encoding = encoding_of(head)
    is_header = encoding and re.search(r"^\s*Data[ _]*file *name\s*:", head.decode(encoding, "replace"), re.I | re.M)
    return bool(is_header) or path.suffix.lower() in (".cdf", ".cdh")


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    header = castor.CastorHeader(_header_beside(path) if path.suffix.lower() == ".cdf" else path)
    _require_known_layout(header)
    data = header.data_file("data filename") if path == header.path else path
    scanner = _scanner(header, options, monitor)
    records, layout = _records(header, data, len(scanner.centres), monitor)
    if not _flag(header, _KIND):
        options.refuse_trues_only(path)
    _report_unused(header, monitor)
    kind_at = 4 + _flag(header, "attenuation correction flag") * layout.float_bytes

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        for block in records.blocks("u1"):
            chunk = layout.decode(block)
            yield _trues(chunk, block[kind_at :: layout.size], dropped) if options.trues_only else chunk

    isotope = header.text("isotope", "unknown").replace("-", "")
    duration = header.number("duration (s)", 0) if records.count == header.integer("number of events") else 0
    return CrystalEvents(
        data,
        scanner,
        decoder,
        layout.extras(records, monitor),
        format="CASToR",
        files=(header.path, data),
        origins={"time": "first field, ms", "tof": "TOF field, ps"},
        rows=records.count,
        metadata={} if isotope.lower() == "unknown" else {"TracerRadionuclide": isotope},
        tof_fwhm_ps=max(header.number("TOF resolution (ps)", 0), 0) or None if _flag(header, _TOF) else None,
        bed_mm=_stated(header, "horizontal bed relative position (mm)"),
        start_s=_stated(header, "start time (s)"),
        duration_s=duration if duration > 0 else None,
    )


def _stated(header: castor.CastorHeader, key: str) -> float | None:
    return header.number(key) if key in header else None


def _flag(header: castor.CastorHeader, key: str) -> bool:
    word = header.word(key, "0")
    if word in ("true", "yes", "false", "no"):
        return word in ("true", "yes")
    return key in header and any(header.numbers(key))


def _require_known_layout(header: castor.CastorHeader) -> None:
    mode, kind = header.word("data mode"), header.word("data type", "pet")
    if mode not in ("list-mode", "listmode", "list", "0") or kind not in ("pet", "0"):
        held = f"{header.text('data type', 'PET')} data in {header.text('data mode')} mode"
        raise InputError(f"{header.path} describes {held}. Give PET list-mode data.")
    if _flag(header, _TOF) and _flag(header, "per event TOF resolution flag"):
        raise InputError(
            f"{header.path} gives each event a TOF resolution of its own, and where that lies in a record is not "
            "confirmed. Write the list with one resolution for all events."
        )


def _layout(header: castor.CastorHeader, float_bytes: int) -> Packed:
    most_lines = header.integer("maximum number of lines per event", 1, 1)
    tof_at = 4 + _flag(header, _KIND) + float_bytes * sum(_flag(header, key) for key in _FLAGS[:4])
    pairs_at = tof_at + float_bytes * (_flag(header, _TOF) + 2 * _interaction_axes(header)) + 2 * (most_lines > 1)
    size = pairs_at + 8 * most_lines
    return Packed(size, pairs_at, pairs_at + 4, most_lines, tof_at if _flag(header, _TOF) else None, float_bytes)


def _interaction_axes(header: castor.CastorHeader) -> int:
    """Along how many axes each end has a position of interaction within its crystal."""
    if not _flag(header, _POI):
        return 0
    if "," in header.text(_POI) or "POI capability" not in header:
        return sum(flag > 0 for flag in header.numbers(_POI))
    return sum(resolution >= 0 for resolution in header.numbers("POI capability"))


def _header_beside(data: Path) -> Path:
    for suffix in (".cdh", ".Cdh", ".CDH"):
        if (header := data.with_suffix(suffix)).is_file():
            return header
    raise InputError(f"{data} cannot be read without its CASToR header. Give the .cdh file instead.")


def _records(header: castor.CastorHeader, data: Path, crystals: int, monitor: Monitor) -> tuple[Records, Packed]:
    """The records and their layout. The width of a float is a setting of CASToR's build, which only the data tells."""
    stated, size = header.integer("number of events", least=1), data.stat().st_size
    layouts = [_layout(header, width) for width in (4, 8)]
    whole = [layout for layout in layouts if size == stated * layout.size]
    sensible = [
        layout
        for layout in layouts
        if layout.size <= size and layout.fits(Records(data, 0, layout.size, size // layout.size), crystals)
    ]
    layout = next(iter([fit for fit in whole if fit in sensible] or sensible or whole), layouts[0])
    if not (whole or sensible) and size % stated == 0 and size >= 12 * stated:
        raise _wrong_flags(header, data, f"{stated:,} events of {size // stated} bytes", layout)
    if size > stated * layout.size:
        raise InputError(
            f"{data} has {size:,} bytes, but {header.path.name} describes {stated:,} events of {layout.size} bytes. "
            f"Correct its {'number of events' if sensible else 'flags or its number of events'}."
        )
    records = Records.in_file(data, 0, layout.size, stated, monitor)
    tof = layout.sample(records).get("tof")
    if tof is not None and np.count_nonzero(np.abs(tof) > _LONGEST_TOF_PS) > 0.05 * len(tof):
        raise _wrong_flags(header, data, "values in place of TOF that are no times in ps", layout)
    return records, layout


def _wrong_flags(header: castor.CastorHeader, data: Path, found: str, layout: Packed) -> InputError:
    flags = ", ".join(key for key in _FLAGS if _flag(header, key)) or "none"
    return InputError(
        f"{data} holds {found}, but the flags of {header.path.name} describe records of {layout.size} bytes "
        f"(set: {flags}). Correct the flags, so that they name the fields that were written."
    )


def _report_unused(header: castor.CastorHeader, monitor: Monitor) -> None:
    if unused := [name for name in _CORRECTIONS if _flag(header, f"{name} correction flag")]:
        monitor.warn(
            f"{header.path} has {', '.join(unused)} factors for each event, which a fit cannot use: it needs them for "
            "every line. Pass --sensitivity, --mu-map, --randoms or --scatter."
        )
    if _interaction_axes(header):
        monitor.warn(f"{header.path} has positions of interaction, which are not used: lines join the crystals.")
    if header.number("calibration factor", 1) != 1:
        monitor.warn(
            f"{header.path} states a calibration factor, which holds for CASToR's own projector and is not applied. "
            "For Bq/mL, measure one and pass it as --calibration."
        )


def _scanner(header: castor.CastorHeader, options: ReadOptions, monitor: Monitor) -> Scanner:
    scanner = options.scanner
    if scanner is None:
        name = header.text("scanner name")
        files = (header.path.parent / f"{name}{suffix}" for suffix in castor.SUFFIXES)
        if (found := next(filter(os.path.isfile, files), None)) is None:
            raise InputError(
                f"{header.path} is for the scanner {name}, whose files are not beside it. Pass {name}.lut or "
                f"{name}.geom, from CASToR's config/scanner folder, as --scanner."
            )
        scanner = castor.load(found, monitor)
    warn_of_preset(header.path, scanner, monitor)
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
