"""YRT-PET's scanners: a JSON file, which names a crystal table or describes flat blocks."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import read_json
from rdsrebin._io.files import read_head
from rdsrebin._io.scanners.blocks import MOST_CRYSTALS, fan_radius, flat_blocks, row
from rdsrebin._io.scanners.castor import read_table
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._settings import values
from rdsrebin._types import Array

_COUNT, _LENGTH = values.integer(1, MOST_CRYSTALS), values.number(0.01, 5000)


class _Keys:
    def __init__(self, path: Path) -> None:
        self.path, self.stated = path, read_json(path)

    def parsed(self, key: str, parser: values.Parser, default: Any = None) -> Any:
        if key not in self.stated and default is None:
            raise InputError(
                f"{self.path} has no '{key}', which a YRT-PET scanner needs. Give the scanner's JSON file."
            )
        try:
            return parser(self.stated.get(key, default))
        except ValueError as error:
            raise InputError(f"{self.path}: {key} {error}. Correct it.") from None

    def file(self, key: str) -> Path | None:
        return self.path.parent / self.parsed(key, values.text) if self.stated.get(key) else None


def load(path: Path, monitor: Monitor) -> Scanner:
    """IDs run round a ring, then ring by ring, then layer by layer."""
    keys = _Keys(path)
    positions, rings, layers = (keys.parsed(key, _COUNT) for key in ("detsPerRing", "numRings", "numDOI"))
    if (count := positions * rings * layers) > MOST_CRYSTALS:
        raise InputError(f"{path} describes {count:,} crystals, over {MOST_CRYSTALS:,}. Check its counts.")
    table, mask = keys.file("detCoord"), keys.file("detMask")
    if table:
        centres = read_table(table, count, monitor)[:, :3].astype(np.float32)
    else:
        centres = _generated(keys, positions, rings, layers)
        monitor.notice(f"{path} names no detCoord table; building the blocks that recent YRT-PET versions generate.")
    least = keys.parsed("minAngDiff", values.integer(0, positions // 2 - 1), 0)
    radius = min(fan_radius(centres, 2 * math.pi * least / positions), 0.75 * fan_radius(centres, 0))
    return Scanner(
        keys.parsed("scannerName", values.text, path.stem),
        centres,
        efficiency=_working(mask, count) if mask else None,
        labels=np.indices((layers, rings, positions)).reshape(3, -1).T[:, [1, 2, 0]],
        layers=layers,
        fov_radius_mm=round(radius, 1),
        max_ring_difference=keys.parsed("maxRingDiff", values.integer(0, MOST_CRYSTALS), rings - 1),
        files=tuple(file for file in (path, table, mask) if file),
    )


def _generated(keys: _Keys, positions: int, rings: int, layers: int) -> Array:
    radius, depth, pitch, length = (
        keys.parsed(key, _LENGTH) for key in ("scannerRadius", "crystalDepth", "crystalSize_trans", "axialFOV")
    )
    blocks, spare = divmod(positions, across := keys.parsed("detsPerBlock", _COUNT))
    if spare:
        raise InputError(f"{keys.path}: detsPerRing is no multiple of detsPerBlock. Correct one of them.")
    angles, z = 2 * np.pi * np.arange(blocks) / blocks, row((rings, length / rings))
    return np.vstack([flat_blocks(angles, radius + (k + 0.5) * depth, row((across, pitch)), z) for k in range(layers)])


def _working(mask: Path, count: int) -> Array:
    flags = np.frombuffer(read_head(mask, count + 1), np.uint8)
    if len(flags) != count:
        raise InputError(f"{mask} does not have one byte for each of {count:,} crystals. Give this scanner's mask.")
    return (flags > 0).astype(np.float32)
