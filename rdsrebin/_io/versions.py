"""The files that rdsrebin writes in layouts of its own, and the version of each. Imports nothing heavy.

Raise a version when a layout changes so that an earlier release would misread it, and keep reading the old one.
"""

from pathlib import Path

from rdsrebin._errors import InputError

EVENTS = "rdsrebin events"
SENSITIVITY = "rdsrebin sensitivity"
RESULT = "rdsrebin sinogram"
DENSITY = "rdsrebin density"
COMPARISON = "rdsrebin comparison"
INSPECTION = "rdsrebin inspection"

VERSIONS = {EVENTS: 1, SENSITIVITY: 1, RESULT: 2, DENSITY: 1, COMPARISON: 1, INSPECTION: 1}
"""The newest version of each format."""


def stamp(name: str, version: int | None = None) -> dict[str, str | int]:
    """The entries by which an HDF5 or .npz file states its format: the newest, unless an older one holds it all."""
    return {"format": name, "format_version": version or VERSIONS[name]}


def require_readable(path: Path, name: str, version: float, release: str | None = None) -> None:
    """Refuse a file of this format that a later release wrote in a newer layout."""
    if not version <= VERSIONS[name]:
        writer = f", from rdsrebin {release}" if release else ""
        raise InputError(
            f"{path} has format version {version:g}{writer}; this rdsrebin reads up to version {VERSIONS[name]}. "
            "Upgrade rdsrebin."
        )
