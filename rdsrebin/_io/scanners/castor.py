"""CASToR's scanners: a `.hscan` header and a `.lut` table of six numbers for each crystal, centre then direction."""

from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header
from rdsrebin._io.files import read_head, reading
from rdsrebin._pet.scanners.crystals import FURTHEST_MM
from rdsrebin._pet.scanners.scanner import Scanner

SUFFIXES = (".lut", ".hscan", ".geom")


class CastorHeader(Header):
    """Lines of `key: value`, where # starts a comment."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ":")

    def text(self, key: str, default: str | None = None) -> str:
        return super().text(key, default).partition("#")[0].strip()


def load(path: Path) -> Scanner:
    """The scanner of any of its files. A table with no header beside it is taken for float32 and one layer."""
    table, description = (path if path.suffix.lower() == end else path.with_suffix(end) for end in SUFFIXES[:2])
    if not table.is_file():
        raise InputError(
            f"{path} comes with no crystal table {table.name}. Put it beside this file; for a .geom description, "
            "CASToR's -olut option writes it."
        )
    read_head(table)
    size = table.stat().st_size
    header = CastorHeader(description) if description.is_file() else None
    count = header.integer("number of elements", least=1) if header else size // 24
    if size not in (24 * count, 48 * count):
        raise InputError(
            f"{table} has {size:,} bytes, which is not six numbers for each of {count:,} crystals. It may be cut "
            "short, or belong to another scanner."
        )
    with reading(table, "a crystal table"):
        centres = np.fromfile(table, f"<f{size // count // 6}").reshape(count, 6)[:, :3]
    if not (np.abs(centres) < FURTHEST_MM).all():
        raise InputError(f"{table} holds values that are no positions in mm. Check that it is a CASToR crystal table.")
    return Scanner(
        table.stem,
        centres.astype(np.float32),
        layers=header.integer("number of layers", 1, least=1) if header else 1,
        fov_radius_mm=max(header.number("field of view transaxial", 0), 0) / 2 if header else None,
        files=(table, description) if header else (table,),
    )
