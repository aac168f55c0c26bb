"""Siemens Interfile headers, bare or in DICOM, and the mMR's component-based normalisation."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.dicom import is_dicom, is_ptd, unwrap
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.scanners.presets import MCT, MMR, VISION, SiemensRing
from rdsrebin._pet.scanners import mmr
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array
from rdsrebin._wording import dimensions

_SYSTEMS = {
    **dict.fromkeys(("2008", "mmr", "siemensmmr", "biographmmr"), MMR),
    **dict.fromkeys(("1104", "1094", "2011", "mct", "siemensmct", "biographmct"), MCT),
    "1208": VISION,
}
_COMPONENTS = {
    "geometric effects": (2 * mmr.RINGS - 1, mmr.TANGENTIAL_BINS),
    "crystal interference": (mmr.TANGENTIAL_BINS, mmr.BLOCK_POSITIONS),
    "crystal efficiencies": (mmr.RINGS, mmr.POSITIONS),
    "axial effects": (837,),
}
"""In the order of `mmr.Components`, with their shapes."""
_DICOM_SUFFIXES = (".dcm", ".DCM", ".ima", ".IMA", "")
_STAND_IN_BYTES = 1024
"""A data element that is shorter than this, and than its header says, only holds the place of a `.bf` file."""


@dataclass(frozen=True)
class RawData:
    """A header, and where the bytes that it describes lie."""

    header: Header
    path: Path
    offset: int = 0
    length: int | None = None
    """None if they run to the end of the file."""


def holds_header(path: Path, head: bytes) -> bool:
    """Whether the file is an Interfile header, or of a kind that wraps one."""
    return is_interfile(head) or is_dicom(head) or is_ptd(path)


def header_of(path: Path) -> Header:
    """The header that `path` is or wraps, or that lies beside the data file `path`."""
    found = _header_file(path)
    if found is None:
        raise InputError(
            f"{path} cannot be read without its Interfile header. Put {path.name}.hdr beside it, or the DICOM file "
            "that was exported with it, under the same stem."
        )
    if (header := _header_in(found)) is None:
        raise InputError(
            f"{found} is a DICOM file with no Siemens raw data header. Export the scan's raw list-mode data or "
            "normalisation, not its images."
        )
    return header


def _header_file(path: Path) -> Path | None:
    beside = [path.with_name(f"{path.name}.hdr"), *(path.with_suffix(end) for end in (".hdr", *_DICOM_SUFFIXES))]
    usable = (name for name in (path, *beside) if name.is_file() and name.stat().st_size)
    return next((name for name in usable if holds_header(name, read_head(name))), None)


def _header_in(path: Path) -> Header | None:
    if is_interfile(head := read_head(path)) and not is_dicom(head):
        return Header(path)
    content = unwrap(path, head).header
    return Header(path, content=content) if content else None


def data_of(path: Path, header: Header, expected_bytes: int) -> RawData:
    """The data of `header_of(path)`. A DICOM file holds it, unless it was too long: then a `.bf` file does."""
    if path != header.path:
        return RawData(header, path)
    if is_interfile(head := read_head(path)) and not is_dicom(head):
        return RawData(header, header.data_file())
    wrapped, bare = unwrap(path, head), [path.with_suffix(end) for end in (".bf", ".BF")]
    beside = next((name for name in bare if name.is_file()), None)
    stand_in = wrapped.length < min(max(expected_bytes, 8), _STAND_IN_BYTES)
    if beside and (stand_in or wrapped.length != expected_bytes) and not is_ptd(path):
        return RawData(header, beside)
    if stand_in:
        raise InputError(
            f"{path} holds a header only. Put the data that was exported with it beside it, as {bare[0].name}."
        )
    return RawData(header, path, wrapped.offset, wrapped.length)


def model_of(header: Header) -> SiemensRing | None:
    """The scanner that wrote a header, if it is known, with the energy window that the header states."""
    model = _SYSTEMS.get(header.word("originating system"))
    if model is None or header.integer("number of energy windows", 1) != 1:
        return model
    low, high = (header.number(f"energy window {end} level (keV) [1]", 0) for end in ("lower", "upper"))
    return replace(model, energy_window_kev=(low, high)) if 0 < low < high else model


def is_normalisation(path: Path, head: bytes) -> bool:
    if path.suffix == ".n":
        return True
    found = _header_file(path) if holds_header(path, head) or path.suffix.lower() == ".bf" else None
    header = _header_in(found) if found else None
    return header is not None and header.word("PET data type", "") == "normalization"


def load_normalisation(path: Path) -> Scanner:
    header = header_of(path)
    model = model_of(header)
    if model is None or model.name != MMR.name:
        raise InputError(
            f"{header.path} is a normalisation of Siemens system {header.text('originating system')}, and only the "
            "Biograph mMR's (2008) is read. Leave it out, or make a map with `rdsrebin sensitivity --reference`."
        )
    places = range(1, min(header.integer("number of normalization components"), 99) + 1)
    numbers = {header.text(f"normalization component [{number}]", "").lower(): number for number in places}
    data, components = data_of(path, header, 4 * sum(map(math.prod, _COMPONENTS.values()))), []
    for name, shape in _COMPONENTS.items():
        if name not in numbers or header.numbers(f"matrix size [{numbers[name]}]") != list(shape[::-1]):
            size = dimensions(shape[::-1])
            raise InputError(f"{header.path} lists no '{name}' of size {size}. Use the header that the mMR wrote.")
        components.append(_component(data, header.integer(f"data offset in bytes [{numbers[name]}]"), name, shape))
    measured = mmr.scanner(mmr.Components(*components))
    return replace(
        model.scanner(),
        efficiency=measured.efficiency,
        pair_efficiency=measured.pair_efficiency,
        measured=True,
        files=tuple(dict.fromkeys((header.path, data.path))),
    )


def _component(data: RawData, offset: int, name: str, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    with reading(data.path, "a normalisation"):
        values = np.fromfile(data.path, "<f4", count, offset=data.offset + offset)
    if values.size < count or offset + 4 * count > (data.length or math.inf):
        raise InputError(f"{data.path} ends before its {name} do. It is cut short; copy it again.")
    least = 1e-3 if name == "axial effects" else 0  # these divide
    if not ((values >= least) & (values < 1e3)).all() or not values.any():
        raise InputError(
            f"{data.path}: its {name} are not all plausible factors. Check that it belongs with its header."
        )
    return values.reshape(shape)
