"""Tells what kind of scanner a name or file stands for."""

import re
from pathlib import Path

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.files import read_head
from rdsrebin._io.scanners import castor, siemens
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners import mmr
from rdsrebin._pet.scanners.scanner import Scanner

PETSIRD_MAGIC = b"yardl"


def built_in(name: str) -> Scanner | None:
    return mmr.scanner() if re.fullmatch(r"(siemens[-_ ]?)?(biograph[-_ ]?)?mmr", name.lower()) else None


def load_scanner(name_or_path: str | Path, monitor: Monitor) -> Scanner:
    """The scanner of a built-in name, a YAML description, a crystal table or a normalisation file."""
    path = Path(name_or_path)
    if isinstance(name_or_path, str):
        if scanner := built_in(name_or_path):
            return scanner
        if not path.suffix and not path.exists():
            raise InputError(f"No scanner is called '{name_or_path}'. Give mmr, a crystal table or a YAML description.")
    read_head(path)
    suffix = path.suffix.lower()
    if is_normalisation(path):
        return load_normalisation(path, monitor)
    if suffix in castor.SUFFIXES:
        return castor.load(path)
    if suffix in (".yaml", ".yml"):
        from rdsrebin._io.scanners import description

        return description.load(path)
    from rdsrebin._io.scanners import table

    return table.load(path, monitor)


def is_normalisation(path: Path) -> bool:
    """Whether the file gives crystal efficiencies: a Siemens normalisation or its header, or a PETSIRD file."""
    head = read_head(path)
    if is_interfile(head):
        return Header(path).word("PET data type", "") == "normalization"
    return head.startswith(PETSIRD_MAGIC) or path.suffix == ".n"


def load_normalisation(path: Path, monitor: Monitor) -> Scanner:
    """The scanner that a normalisation file is for, with its efficiencies."""
    if read_head(path).startswith(PETSIRD_MAGIC):
        from rdsrebin._io.scanners import petsird

        return petsird.load(path)
    return siemens.load_normalisation(siemens.header_of(path))
