"""Siemens mMR and mCT list-mode data: 32-bit PETLINK words, each a bin address or a tag, and an Interfile header."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.readers.crystal_events import (
    CrystalEvents,
    Tags,
    WordDecoder,
    chosen_scanner,
    decoding,
    tagged_decoder,
)
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._io.readers.sinogram_addresses import Addresses
from rdsrebin._io.scanners import siemens
from rdsrebin._io.scanners.presets import MCT, MMR, SiemensRing
from rdsrebin._io.stated import stated_position
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.scanners import mmr

_WORD_BITS, _BED = "LM event and tag words format (bits)", "start horizontal bed position (mm)"
_USUAL = {
    MMR.name: Addresses(MMR, mmr.TANGENTIAL_BINS, mmr.VIEWS, 1),
    MCT.name: Addresses(MCT, 400, 168, 11, 13, 312.0),
}
_IN_GAPS = 0.002
"""The share of events that may fall where merged bins have no real crystals. With the gaps elsewhere, 1% would."""
_OTHER_FORMATS = "Convert the list to CASToR's format or to PETSIRD."


def recognises(path: Path, head: bytes) -> bool:
    if is_interfile(head):
        return _is_list(Header(path))
    return path.suffix.lower() in (".l", ".bf") or siemens.holds_header(path, head)


def _is_list(header: Header) -> bool:
    return header.word("data format", "") == "coincidencelist" or _WORD_BITS in header


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    options.refuse_trues_only(path)
    header = siemens.header_of(path)
    addresses = _addresses(header, _model(header))
    promised = header.integer("total listmode word counts", 0)
    data = siemens.data_of(path, header, 4 * promised)
    skipped = header.integer("data offset in bytes", 0)
    length = None if data.length is None else data.length - skipped
    records = Records.in_file(data.path, data.offset + skipped, 4, promised, monitor, length)
    ring = addresses.ring
    plain = replace(addresses, ring=MMR) == _USUAL[MMR.name]
    decode = _plain_mmr(ring.max_ring_difference) if plain else addresses.decode
    if addresses.span > 1 or 2 * addresses.views < ring.positions:
        monitor.notice(
            f"The bins of {data.path.name} merge several crystal pairs; each event is given one of its bin's."
        )
    if addresses.tof_bins > 1:
        monitor.notice(
            f"{data.path.name}: taking the sign of TOF from the Vision, as the {ring.name}'s is not confirmed."
        )
    decoder, extras = tagged_decoder(records, Tags("<u4", 29, 0b100), decode)
    _report_unused(header, monitor)
    start = _moment(header, "study")
    duration = header.number("image duration (sec)", 0) if records.count >= promised else 0
    return CrystalEvents(
        data.path,
        chosen_scanner(path, ring.scanner(), options),
        decoder,
        extras + ("tof",) * (addresses.tof_bins > 1),
        strays=0.01 if plain else _IN_GAPS,
        format="Siemens PETLINK",
        files=(header.path, data.path),
        origins={"time": "time tags, ms", "delayed": "bit 30 clear", "tof": f"bins of {addresses.tof_bin_ps:g} ps"},
        rows=records.count,
        patient_position=stated_position(header.path, [header.text("patient orientation", "")], monitor),
        metadata=_metadata(header, ring),
        bed_mm=0 - header.number(_BED) if _BED in header else None,  # it falls as the bed moves in, and z points out
        start_s=None if start is None else int(start.astype(int)) + header.number("image relative start time (sec)", 0),
        duration_s=duration if duration > 0 else None,
    )


def _plain_mmr(max_ring_difference: int) -> WordDecoder:
    """For the mMR's usual lists, which merge nothing. It is twice as fast as `Addresses.decode`."""
    first, second = (mmr.sinogram_rings(max_ring_difference) * mmr.POSITIONS).astype(np.uint32)
    return decoding("listmode.petlink", first | second << 16)


def _model(header: Header) -> SiemensRing:
    """The scanner of a list, at the size that its header states."""
    if (kind := header.word("PET data type", "emission")) == "normalization":
        raise InputError(f"{header.path} is a normalisation, not an event file. Pass the mMR's as --sensitivity.")
    if not _is_list(header) and (kind != "emission" or "matrix size [1]" in header):
        raise InputError(f"{header.path} describes a sinogram or an image, not events. Give the scan's list-mode data.")
    model = siemens.model_of(header)
    if model is None or model.name not in _USUAL:
        raise InputError(
            f"{header.path} is from Siemens system {header.text('originating system')}, and only the lists of the "
            f"Biograph mMR (2008) and mCT (1104) are known. {_OTHER_FORMATS}"
        )
    sizes = {"gantry crystal radius (cm)": model.face_radius_mm, "distance between rings (cm)": model.ring_pitch_mm}
    radius, pitch = stated = [10 * header.number(key, usual / 10) for key, usual in sizes.items()]
    for (key, usual), value in zip(sizes.items(), stated, strict=True):
        if abs(value / usual - 1) > 0.1:
            raise InputError(
                f"{header.path}: '{key}' is {value / 10:g}, not near the {model.name}'s {usual / 10:g}. Correct it."
            )
    difference = min(header.integer("maximum ring difference", model.max_ring_difference), model.rings - 1)
    return replace(model, face_radius_mm=radius, ring_pitch_mm=pitch, max_ring_difference=difference)


def _addresses(header: Header, ring: SiemensRing) -> Addresses:
    usual, half = _USUAL[ring.name], ring.positions // 2

    def known(key: str, default: int, allowed: Any, words: object) -> int:
        if (found := header.integer(key, default)) not in allowed:
            raise InputError(
                f"{header.path}: '{key}' is {found}, and only {words} is read for the {ring.name}. {_OTHER_FORMATS}"
            )
        return found

    if header.word("image data byte order", "littleendian") != "littleendian":
        raise InputError(f"{header.path} describes big-endian words, which no known list has. Use the original header.")
    known(_WORD_BITS, 32, [32], 32)
    known("number of rings", ring.rings, [ring.rings], ring.rings)
    tof_bins = [1, usual.tof_bins, usual.tof_bins + (usual.tof_bins > 1)]  # one more may be counted for the delayeds
    addresses = replace(
        usual,
        ring=ring,
        bins=known("number of projections", usual.bins, [usual.bins], usual.bins),
        views=known("number of views", usual.views, [half, half // 2], f"{half} or {half // 2}"),
        span=known("axial compression", usual.span, range(1, ring.rings, 2), "an odd span"),
        tof_bins=min(known("number of TOF time bins", usual.tof_bins, tof_bins, usual.tof_bins), usual.tof_bins),
    )
    sizes = [len(sums) for sums in addresses.ring_sums]
    if addresses.span > 1 and "segment table" in header and header.numbers("segment table") != sizes:
        raise InputError(
            f"{header.path}: its segment table is not that of span {addresses.span} up to a ring difference of "
            f"{ring.max_ring_difference}, which is {sizes}. Use the original header."
        )
    return addresses


def _report_unused(header: Header, monitor: Monitor) -> None:
    start = header.number(_BED, 0)
    travel = abs(header.number("end horizontal bed position (mm)", start) - start) if _BED in header else 0
    if travel > 1 or header.word("horizontal bed translation", "").startswith("continuous"):
        monitor.warn(f"{header.path} says that the bed moved during the scan. That is not undone, so z is blurred.")
    if header.number("gantry tilt angle (degrees)", 0):
        monitor.warn(f"{header.path} states a gantry tilt, which is not applied: images keep the scanner's axes.")
    if (offset := re.search(r"gantry offset.*?(x=.*)", header.text("comment", ""))) and re.search("[1-9]", offset[1]):
        monitor.warn(f"{header.path} states a gantry offset ({offset[1]}), which is not applied. Align any --mu-map.")


def _metadata(header: Header, ring: SiemensRing) -> dict[str, Any]:
    """What the header says of the study, under BIDS-PET keys. Times are from the start of the scan."""
    facts: dict[str, Any] = {"Manufacturer": "Siemens", "ManufacturersModelName": f"Biograph {ring.name}"}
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
