"""Siemens mMR list-mode data: 32-bit PETLINK words, each a bin address or a tag, and an Interfile header."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.readers.crystal_events import CrystalEvents, Tags, chosen_scanner, tagged_decoder
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._io.scanners.siemens import header_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.orientation import PATIENT_POSITIONS
from rdsrebin._pet.scanners import mmr

_LAYOUT = {
    "LM event and tag words format (bits)": 32,
    "axial compression": 1,
    "number of rings": mmr.RINGS,
    "number of views": mmr.VIEWS,
    "number of projections": mmr.TANGENTIAL_BINS,
    "number of TOF time bins": 1,
}


def recognises(path: Path, head: bytes) -> bool:
    if is_interfile(head):
        header = Header(path)
        return header.word("data format", "") == "coincidencelist" or "LM event and tag words format (bits)" in header
    return path.suffix.lower() in (".l", ".bf")


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    header = header_of(path)
    for key, expected in _LAYOUT.items():
        if (found := header.integer(key, expected)) != expected:
            raise InputError(
                f"{header.path}: '{key}' is {found}, and only the mMR's {expected} is read. Export the list in that "
                "form, or convert it to CASToR's format or to PETSIRD."
            )
    difference = min(header.integer("maximum ring difference", mmr.MAX_RING_DIFFERENCE), mmr.RINGS - 1)
    data = header.data_file() if path == header.path else path
    promised = header.integer("total listmode word counts", 0)
    records = Records.in_file(data, header.integer("data offset in bytes", 0), 4, promised, monitor)
    first, second = (mmr.sinogram_rings(difference) * mmr.POSITIONS).astype(np.uint32)
    decoder, extras = tagged_decoder(records, Tags("<u4", 29, 0b100), "listmode.petlink", first | second << 16)
    position = header.text("patient orientation", "").upper()
    if position and position not in PATIENT_POSITIONS:
        monitor.warn(
            f"{header.path}: the patient position {position} is not handled, so images keep the scanner's axes."
        )
        position = ""
    return CrystalEvents(
        data,
        chosen_scanner(path, mmr.scanner(max_ring_difference=difference), options),
        decoder,
        extras,
        format="Siemens PETLINK",
        files=(header.path, data),
        origins={"time": "time tags, ms", "delayed": "bit 30 clear"},
        rows=records.count,
        patient_position=position or None,
        metadata=_metadata(header),
    )


def _metadata(header: Header) -> dict[str, Any]:
    """What the header says of the study, under BIDS-PET keys. Times are from the start of the scan."""
    facts: dict[str, Any] = {"Manufacturer": "Siemens", "ManufacturersModelName": "Biograph mMR"}
    if "isotope name" in header:
        facts["TracerRadionuclide"] = header.text("isotope name").replace("-", "")
    if "radiopharmaceutical" in header:
        facts["TracerName"] = header.text("radiopharmaceutical")
    if activity := header.number("tracer activity at time of injection (Bq)", 0):
        facts |= {"InjectedRadioactivity": activity / 1e6, "InjectedRadioactivityUnits": "MBq"}
    if (start := _moment(header, "study")) is not None:
        facts |= {"TimeZero": str(start)[-8:], "ScanStart": 0}
        if (injection := _moment(header, "tracer injection")) is not None:
            facts["InjectionStart"] = int((injection - start).astype(int))
    return facts


def _moment(header: Header, name: str) -> np.datetime64 | None:
    day = header.text(f"{name} date (yyyy:mm:dd)", "").replace(":", "-")
    time = header.text(f"{name} time (hh:mm:ss GMT+00:00)", "")
    try:
        return np.datetime64(f"{day}T{time}", "s") if re.fullmatch(r"\d\d:\d\d:\d\d", time) else None
    except ValueError:
        return None
