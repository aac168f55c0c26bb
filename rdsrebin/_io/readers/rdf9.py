"""GE RDF9 list files: HDF5 with the header as datasets, and records of 6, 8 or 16 bytes in one stream."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.containers.arrays import Stored
from rdsrebin._io.containers.hdf5 import describe, is_hdf5, open_hdf5, texts
from rdsrebin._io.readers.crystal_events import CrystalEvents, chosen_scanner
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.scanners import presets
from rdsrebin._io.scanners.blocks import row
from rdsrebin._io.stated import stated_position
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, chunk_length
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

_LIST, _GEOMETRY = "ListData/listData", "SystemGeometry"
_TIMING, _LANDMARK = "AcqParameters/EDCATParameters", "AcqParameters/LandmarkParameters"


def recognises(path: Path, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with open_hdf5(path) as file:
        return f"HeaderData/{_GEOMETRY}" in file or _LIST in file


class _Header:
    """The values under `/HeaderData` of an open file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file

    def get(self, key: str) -> float | None:
        item = self._file.get(f"HeaderData/{key}")
        value = float(np.ravel(item[()])[0]) if item is not None and item.size == 1 else math.nan
        return value if math.isfinite(value) else None

    def number(self, key: str, least: float, most: float) -> float:
        if (value := self.get(key)) is None or not least <= value <= most:
            raise InputError(
                f"{self.path}: /HeaderData/{key} is {'missing' if value is None else f'{value:g}'}, where a number "
                f"from {least:g} to {most:g} is needed. Export the list from the scanner again."
            )
        return value

    def text(self, key: str) -> str:
        item = self._file.get(f"HeaderData/{key}")
        return " ".join(texts(item[()])).partition("\0")[0] if item is not None and item.size == 1 else ""


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    with open_hdf5(path) as file:
        header = _Header(path, file)
        stream, own = _stream(header, file), _scanner(header)
        bin_ps = 1000 * max(header.get(f"{_TIMING}/coincTimingPrecision") or 0, 0)
        if bin_ps > 1000:
            raise InputError(f"{path}: its TOF bins are {bin_ps:g} ps wide, which cannot be. Export the list again.")
        first_ms, table = header.get("ListHeader/firstTmAbsTimeStamp"), header.get(f"{_LANDMARK}/absTableLongitude")
        facts: dict[str, Any] = {
            "patient_position": _position(header, monitor),
            "metadata": {"Manufacturer": "GE", "ManufacturersModelName": own.name},
            "bed_mm": None if table is None else table / 10,
            "start_s": header.get("AcqStats/frameStartTime"),
            "duration_s": max(header.get("AcqStats/frameDuration") or 0, 0) / 1000 or None,
        }
        if header.get(f"{_LANDMARK}/gantryTilt"):
            monitor.warn(f"{path} states a gantry tilt, which is not applied: images keep the scanner's axes.")
    scanner = chosen_scanner(path, own, options)
    monitor.notice(f"{path.name}: the ring's turn and handedness follow STIR, and are not confirmed on a scan.")
    positions = len(own.centres) // int(own.rings.max() + 1)

    def decoded(clock: Array, dropped: Counter[str]) -> Iterator[Chunk]:
        return _chunks(path, stream, clock, positions, bin_ps, dropped)

    start = np.array([-1, 0])
    timed = any(start[0] >= 0 for _ in islice(decoded(start, Counter()), 64))
    zero = int(first_ms) if first_ms is not None and 0 <= first_ms <= start[0] else start[0]
    return CrystalEvents(
        path,
        scanner,
        lambda dropped: decoded(np.array([zero, start[0] - zero]), dropped),
        ("time",) * timed + ("tof",) * (bin_ps > 0),
        format="GE RDF9",
        files=(path,),
        origins={"time": "time markers, ms", "tof": f"signed bins of {bin_ps:.4g} ps"},
        rows=stream.size // 6,
        **facts,
    )


def _stream(header: _Header, file: h5py.File) -> Stored:
    path, version = header.path, header.get("RDFConfiguration/fileVersion/majorVersion")
    if version not in (None, 9):
        raise InputError(
            f"{path} is RDF version {version:g}, and only the records of version 9 are known. Export that."
        )
    if _LIST not in file:
        raise InputError(
            f"{path} is a GE raw data file without /{_LIST}. Give the scan's list file, such as LIST0000.BLF."
        )
    if header.get("ListHeader/isListCompressed"):
        raise InputError(f"{path} holds a compressed list, which only GE's software can unpack. Unpack it there first.")
    stream = describe(file[_LIST])
    if len(stream.shape) != 1 or stream.dtype.itemsize != 1:
        raise InputError(f"{path}: /{_LIST} is no stream of bytes. Export the list from the scanner again.")
    return stream


def _scanner(header: _Header) -> Scanner:
    """A cylinder of evenly spaced crystals, which is all that the header describes."""
    parts = ("CrystalsPerBlock", "BlocksPerModule", "ModulesPerSystem")
    positions, rings = (
        int(math.prod(header.number(f"{_GEOMETRY}/{axis}{part}", 1, 1024) for part in parts))
        for axis in ("radial", "axial")
    )
    if positions > 1024 or rings > 64:
        raise InputError(
            f"{header.path} states {rings:,} rings of {positions:,} crystals, more than its records can number. "
            "Export the list from the scanner again."
        )
    radius = header.number(f"{_GEOMETRY}/effectiveRingDiameter", 10, 5000) / 2
    z = row((rings, header.number(f"{_GEOMETRY}/detectorAxialSize", 1, 5000) / rings))
    first = header.number(f"{_GEOMETRY}/transaxial_crystal_0_offset", -360, 360)
    ring = presets.ge_ring(
        header.text("ExamData/scannerDesc") or "the GE scanner", positions, radius, np.zeros(1), z, first
    )
    known = presets.built_in({448: "signa", 544: "discovery-mi-3"}.get(positions, "")) or ring
    low, high = (header.get(f"{_TIMING}/{end}_energy_limit") or 0 for end in ("lower", "upper"))
    return replace(
        ring,
        fov_radius_mm=known.fov_radius_mm,
        tof_fwhm_ps=max(header.get(f"{_GEOMETRY}/timingResolutionInPico") or 0, 0) or known.tof_fwhm_ps,
        energy_window_kev=(low, high) if 0 < low < high else None,
        energy_resolution=known.energy_resolution,
    )


def _position(header: _Header, monitor: Monitor) -> str | None:
    entry, lying = (header.get(f"{_LANDMARK}/{key}") for key in ("patientEntry", "patientPosition"))
    if entry is None or lying is None:
        return None
    words = {0.0: "HF", 1.0: "FF"}.get(entry, "?"), {0.0: "S", 1.0: "P", 2.0: "DL", 3.0: "DR"}.get(lying, "?")
    return stated_position(header.path, words, monitor)


def _chunks(
    path: Path, stream: Stored, clock: Array, positions: int, bin_ps: float, dropped: Counter[str]
) -> Iterator[Chunk]:
    """`clock` is as `listmode.rdf9` takes it. A record that a block ends within is carried over to the next."""
    rest, done, used = np.empty(0, np.uint8), 0, np.zeros(1, np.int64)
    for block in stream.blocks(0, 6 * chunk_length(26)):
        data = np.concatenate([rest, block.view(np.uint8)]) if len(rest) else block.view(np.uint8)
        words = data[: len(data) // 2 * 2].view("<u2")
        room = len(words) // 3
        (first, second), time, tof = np.empty((2, room), np.uint32), np.empty(room), np.empty(room, np.float32)
        count = int(
            native.call("listmode.rdf9", words, clock, used, positions, float(bin_ps), first, second, time, tof)
        )
        rest, done = data[2 * used[0] :], done + 2 * int(used[0])
        if len(rest) > 1 and not rest[0] & 3:
            raise InputError(
                f"{path}: the record at byte {done:,} of its list has no length. It is damaged; copy it again."
            )
        yield {"first": first[:count], "second": second[:count], "time": time[:count], "tof": tof[:count]}
    if rest.any():
        dropped["cut short"] += 1
