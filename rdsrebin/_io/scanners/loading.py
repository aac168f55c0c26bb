"""Tells what kind of scanner a name or file stands for."""

from pathlib import Path

from rdsrebin._errors import InputError
from rdsrebin._io.files import read_head
from rdsrebin._io.scanners import castor, siemens
from rdsrebin._io.scanners.presets import PRESETS, built_in
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.scanner import Scanner

__all__ = ["PETSIRD_MAGIC", "built_in", "is_normalisation", "load_normalisation", "load_scanner"]

PETSIRD_MAGIC = b"yardl"


def load_scanner(name_or_path: str | Path, monitor: Monitor) -> Scanner:
    """The scanner of a built-in name, a description, a crystal table or a normalisation file."""
    path = Path(name_or_path)
    if isinstance(name_or_path, str):
        if scanner := built_in(name_or_path):
            return scanner
        if not path.suffix and not path.exists():
            raise InputError(
                f"No scanner is called '{name_or_path}'. Give {', '.join(PRESETS)}, a crystal table or a description."
            )
    head, suffix = read_head(path), path.suffix.lower()
    if is_normalisation(path):
        return load_normalisation(path, monitor)
    if siemens.holds_header(path, head):
        raise InputError(
            f"{path} is a header or DICOM file, but not of a normalisation. Give the scanner's name, such as mmr, "
            "its normalisation file, a crystal table or a description."
        )
    if suffix in castor.SUFFIXES:
        return castor.load(path, monitor)
    if suffix in (".yaml", ".yml"):
        from rdsrebin._io.scanners import description

        return description.load(path)
    if suffix == ".json":
        from rdsrebin._io.scanners import yrt

        return yrt.load(path, monitor)
    from rdsrebin._io.scanners import table

    return table.load(path, monitor)


def is_normalisation(path: Path) -> bool:
    """Whether the file gives crystal efficiencies: a Siemens normalisation or its header, or a PETSIRD file."""
    head = read_head(path)
    return head.startswith(PETSIRD_MAGIC) or siemens.is_normalisation(path, head)


def load_normalisation(path: Path, monitor: Monitor) -> Scanner:
    """The scanner that a normalisation file is for, with its efficiencies."""
    if read_head(path).startswith(PETSIRD_MAGIC):
        from rdsrebin._io.scanners import petsird

        return petsird.load(path)
    return siemens.load_normalisation(path)
