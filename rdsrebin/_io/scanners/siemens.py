"""Siemens Interfile headers, and the mMR's component-based normalisation."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.files import read_head, reading
from rdsrebin._pet.scanners import mmr
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array
from rdsrebin._wording import dimensions

_MMR_SYSTEMS = ("2008", "mmr", "siemensmmr", "biographmmr")
_COMPONENTS = {
    "geometric effects": (2 * mmr.RINGS - 1, mmr.TANGENTIAL_BINS),
    "crystal interference": (mmr.TANGENTIAL_BINS, mmr.BLOCK_POSITIONS),
    "crystal efficiencies": (mmr.RINGS, mmr.POSITIONS),
    "axial effects": (837,),
}
"""In the order of `mmr.Components`, with their shapes."""


def header_of(path: Path) -> Header:
    """The mMR header that `path` is, or that lies beside the data file `path`."""
    candidates = [path, path.with_name(f"{path.name}.hdr"), path.with_suffix(".hdr")]
    found = next((name for name in candidates if name.is_file() and is_interfile(read_head(name))), None)
    if found is None:
        raise InputError(f"{path} cannot be read without its Interfile header. Put {path.name}.hdr beside it.")
    header = Header(found)
    if header.word("originating system") not in _MMR_SYSTEMS:
        raise InputError(
            f"{found} is from Siemens system {header.text('originating system')}, and only the Biograph mMR (2008) is "
            "known. Convert the data to CASToR's format or to PETSIRD."
        )
    return header


def load_normalisation(header: Header) -> Scanner:
    data = header.data_file()
    places = range(1, min(header.integer("number of normalization components"), 99) + 1)
    numbers = {header.text(f"normalization component [{number}]", "").lower(): number for number in places}
    components = []
    for name, shape in _COMPONENTS.items():
        if name not in numbers or header.numbers(f"matrix size [{numbers[name]}]") != list(shape[::-1]):
            size = dimensions(shape[::-1])
            raise InputError(f"{header.path} lists no '{name}' of size {size}. Use the header that the mMR wrote.")
        components.append(_component(data, header.integer(f"data offset in bytes [{numbers[name]}]"), name, shape))
    return replace(mmr.scanner(mmr.Components(*components)), files=(header.path, data))


def _component(path: Path, offset: int, name: str, shape: tuple[int, ...]) -> Array:
    with reading(path, "a normalisation"):
        values = np.fromfile(path, "<f4", math.prod(shape), offset=offset)
    if values.size < math.prod(shape):
        raise InputError(f"{path} ends before its {name} do. It is cut short; copy it again.")
    least = 1e-3 if name == "axial effects" else 0  # these divide
    if not ((values >= least) & (values < 1e3)).all() or not values.any():
        raise InputError(f"{path}: its {name} are not all plausible factors. Check that it belongs with its header.")
    return values.reshape(shape)
