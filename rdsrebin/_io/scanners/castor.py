"""CASToR's scanners: a `.geom` description, or a header and a table of each crystal's centre and direction."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header
from rdsrebin._io.containers.text import encoding_of
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.scanners.blocks import MOST_CRYSTALS, fan_radius, flat_blocks, ring_labels, row
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.crystals import FURTHEST_MM
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

SUFFIXES = (".lut", ".hscan", ".geom", ".glut", ".ghscan")
_PARTS = ("module", "submodule", "crystal")


class CastorHeader(Header):
    """Lines of `key: value`, where # starts a comment."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ":")

    def __contains__(self, key: str) -> bool:
        return bool(super().text(key, "").partition("#")[0].strip())

    def text(self, key: str, default: str | None = None) -> str:
        return super().text(key, default).partition("#")[0].strip().strip('"') or default or ""

    def spelling(self, *keys: str) -> str:
        """The one of these keys that the header has, else the first."""
        return next((key for key in keys if key in self), keys[0])

    def by_layer(self, key: str, default: float | None = None, least: float = -FURTHEST_MM) -> list[float]:
        """A value for each layer of crystals. One value stands for all."""
        layers = self.integer("number of layers", 1, least=1)
        values = [default] if default is not None and key not in self else self.numbers(key)
        if layers > 256 or len(values) not in (1, layers):
            raise InputError(
                f"{self.path}: '{key}' is '{self.text(key, '')}', but there are {layers} layer(s). Give one value for "
                "each, with a point for decimals, or correct 'number of layers'."
            )
        if not all(least <= value <= MOST_CRYSTALS for value in values):
            raise InputError(f"{self.path}: '{key}' is {self.text(key)}, which no scanner has. Correct that line.")
        return values * (layers // len(values))

    def counts(self, key: str, default: int | None = None) -> list[int]:
        values = self.by_layer(key, default, least=1)
        if any(value % 1 for value in values):
            raise InputError(f"{self.path}: '{key}' is {self.text(key)}, not a whole number. Correct that line.")
        return list(map(int, values))


def load(path: Path, monitor: Monitor) -> Scanner:
    """The scanner of any of its files. A table with no header beside it is taken for float32 and one layer."""
    suffix = path.suffix.lower()
    if suffix == ".geom":
        return _as_stated(described := CastorHeader(path), _described(described))
    ends = SUFFIXES[:2] if suffix in SUFFIXES[:2] else SUFFIXES[3:]
    table, description = (path if suffix == end else path.with_suffix(end) for end in ends)
    if not table.is_file():
        raise InputError(f"{path} comes with no crystal table {table.name}. Put it beside this file.")
    if not description.is_file():
        return Scanner(table.stem, read_table(table, None, monitor)[:, :3].astype(np.float32), files=(table,))
    header = CastorHeader(description)
    rows = read_table(table, header.integer("number of elements", least=1), monitor)
    centres = _at_depth(header, rows[:, :3], rows[:, 3:], monitor).astype(np.float32)
    return _as_stated(header, Scanner(table.stem, centres, files=(table, description)))


def read_table(path: Path, count: int | None, monitor: Monitor) -> Array:
    """(crystals, 6), from floats of 4 or 8 bytes or from text. `count` is what a header states."""
    head, size = read_head(path), path.stat().st_size
    if encoding_of(head) and head.count(b"\n") + head.count(b"\r") > len(head) / 1000:
        from rdsrebin._io.scanners.table import numbers_of

        rows = numbers_of(path, monitor)
        if rows.shape != (count or len(rows), 6):
            raise InputError(
                f"{path} is text with {len(rows):,} rows of {rows.shape[1]} numbers, not six for each of "
                f"{count or len(rows):,} crystals. Give each crystal's centre and direction."
            )
    else:
        count = count or max(size // 24, 1)
        if size not in (24 * count, 48 * count):
            raise InputError(
                f"{path} has {size:,} bytes, which is not six numbers for each of {count:,} crystals. Check that it "
                "is whole, and of this scanner."
            )
        with reading(path, "a crystal table"), np.errstate(invalid="ignore"):
            rows = np.fromfile(path, f"<f{size // count // 6}").reshape(count, 6).astype(float)
    if not (np.abs(rows[:, :3]) < FURTHEST_MM).all():
        raise InputError(f"{path} holds values that are no positions in mm. Check that it is a crystal table.")
    return rows


def _as_stated(header: CastorHeader, scanner: Scanner) -> Scanner:
    if header.word("modality", "pet") != "pet":
        raise InputError(f"{header.path} gives the modality as '{header.text('modality')}'. Only PET is read.")
    scanner = replace(
        scanner,
        layers=header.integer("number of layers", 1, least=1),
        fov_radius_mm=max(header.number("field of view transaxial", 0), 0) / 2,
    )
    if 0 < (least := header.number("min angle difference", 0)) < 180:
        recorded = round(fan_radius(scanner.centres, math.radians(least)), 1)
        return replace(scanner, fov_radius_mm=min(scanner.radius_mm, recorded))
    return scanner


def _depth_shifts(header: CastorHeader) -> list[float]:
    """For each layer, how far beyond a crystal's centre its lines end."""
    key = "mean depth of interaction"
    if key not in header or max(header.numbers(key)) < 0:
        return [0.0] * len(header.counts("number of layers", 1))
    means, depths = header.by_layer(key), header.by_layer("crystals size depth", least=0)
    if any(mean > depth for mean, depth in zip(means, depths, strict=True)):
        raise InputError(f"{header.path}: '{key}' is more than 'crystals size depth'. Correct one of them.")
    return [mean - depth / 2 if mean >= 0 else 0.0 for mean, depth in zip(means, depths, strict=True)]


def _at_depth(header: CastorHeader, centres: Array, directions: Array, monitor: Monitor) -> Array:
    """The centres, moved to the mean depth of interaction. Tables state directions unreliably, so they are checked."""
    if not any(shifts := _depth_shifts(header)):
        return centres
    key = header.spelling("number of crystals in layer", "number of crystals in layer(s)")
    counts = header.counts(key) if len(shifts) > 1 else [len(centres)]
    if sum(counts) != len(centres):
        raise InputError(f"{header.path}: '{key}' does not add up to 'number of elements'. Correct one of them.")
    with np.errstate(all="ignore"):
        radial, along = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (centres * (1, 1, 0), directions))
        outwards = (along * radial).sum(axis=1, keepdims=True)
    if not (outwards > 0.5).all():
        monitor.warn(
            f"{header.path} states a mean depth of interaction, but the directions in its table do not all point "
            "outwards. The depth is applied away from the axis, where CASToR would follow those directions."
        )
    deeper = np.nan_to_num(np.where(np.abs(outwards) > 0.5, along * np.sign(outwards), radial))
    return centres + np.repeat(shifts, counts)[:, None] * deeper


def _described(header: CastorHeader) -> Scanner:
    """Sectors run from +y towards +x, as do the crystals in them. IDs then run ring by ring, and layer by layer."""
    sectors = header.counts("number of rsectors")
    sense = {"cw": 1, "ccw": -1}.get(header.word("rotation direction", "cw"))
    if sense is None:
        raise InputError(f"{header.path}: 'rotation direction' is neither CW nor CCW. Correct that line.")
    first, span = header.by_layer("rsectors first angle", 0), header.by_layer("rsectors angular span", 360)
    radii, depths = (header.by_layer(key, least=0.01) for key in ("scanner radius", "crystals size depth"))
    shifts, z_shifts = _depth_shifts(header), _z_shifts(header)
    rows = [(_levels(header, "transaxial", layer), _levels(header, "axial", layer)) for layer in range(len(sectors))]
    total = sum(n * math.prod(count for count, _ in (*a, *b)) for n, (a, b) in zip(sectors, rows, strict=True))
    if total > MOST_CRYSTALS or total != header.integer("number of elements", total):
        raise InputError(
            f"{header.path} describes {total:,} crystals, and its 'number of elements' is "
            f"{header.text('number of elements', 'absent')}. Correct the counts of its parts, or that line."
        )
    centres, labels = [], []
    for layer, count in enumerate(sectors):
        across, z = (row(*levels) for levels in rows[layer])
        angles = np.radians(first[layer] + np.arange(count) * span[layer] / count)
        y, x, height = flat_blocks(angles, radii[layer] + depths[layer] / 2 + shifts[layer], across, z).T
        labels.append(np.add(ring_labels(len(z), count * len(across)), (0, 0, layer)))
        sector = labels[-1][:, 1] // len(across)
        centres.append(np.stack([sense * x, y, height + z_shifts[sector % len(z_shifts)]], axis=1))
    if not all((np.abs(part) < FURTHEST_MM).all() for part in centres):
        raise InputError(f"{header.path} describes a scanner over 100 m across. Give its lengths in mm.")
    return Scanner(
        header.path.stem, np.vstack(centres).astype(np.float32), labels=np.vstack(labels), files=(header.path,)
    )


def _levels(header: CastorHeader, axis: str, layer: int) -> list[tuple[int, float]]:
    """The count and pitch of each kind of part along one axis of a sector, the largest first."""
    size_key = header.spelling(f"crystals size {axis}", f"crystals size {axis[:5]}")
    size, levels = header.by_layer(size_key, least=0.01)[layer], []
    for part in reversed(("rsector", *_PARTS) if axis == "axial" else _PARTS):
        count = header.counts(f"number of {part}s {axis}", None if part == "crystal" else 1)[layer]
        pitch = size + header.by_layer(f"{part} gap {axis}", 0)[layer]
        levels.append((count, pitch))
        size += (count - 1) * pitch
    return levels[::-1]


def _z_shifts(header: CastorHeader) -> Array:
    """What successive sectors add to their z, in turn."""
    count = header.integer("rsectors nbZShift", 0)
    shifts = header.numbers("rsectors ZShift") if count or "rsectors ZShift" in header else []
    if len(shifts) != count and any(shifts):
        raise InputError(
            f"{header.path} has {len(shifts)} value(s) of 'rsectors ZShift', but 'rsectors nbZShift' is {count}. "
            "Make them agree."
        )
    return np.array(shifts or [0.0])
