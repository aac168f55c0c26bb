"""Crystal centres of scanners that are built of flat blocks, in mm."""

import numpy as np

from rdsrebin._types import Array

MOST_CRYSTALS = 1 << 22


def row(*levels: tuple[int, float]) -> Array:
    """The offsets from its middle of a row of crystals. Each level is a count and a pitch, the largest groups first."""
    offsets = np.zeros(1)
    for count, pitch in levels:
        offsets = np.add.outer(offsets, (np.arange(count) - (count - 1) / 2) * pitch).ravel()
    return offsets


def flat_blocks(angles: Array, distance: float, across: Array, z: Array) -> Array:
    """(crystals, 3) float32: through each block, round the ring, then ring by ring.

    Blocks lie `distance` from the axis at `angles`, in radians from +x towards +y. `across` has the same sense.
    """
    xy = np.tile(np.outer(np.exp(1j * angles), distance + 1j * across).ravel(), len(z))
    return np.stack([xy.real, xy.imag, np.repeat(z, len(xy) // len(z))], axis=1).astype(np.float32)


def ring_labels(rings: int, positions: int) -> Array:
    """`Scanner.labels` for one layer of crystals that are numbered round each ring in turn."""
    return np.indices((rings, positions, 1)).reshape(3, -1).T


def fan_radius(centres: Array, least_angle: float) -> float:
    """The largest |s| of a scanner that pairs only crystals at least this many radians apart."""
    return float(np.hypot(centres[:, 0], centres[:, 1]).min() * np.cos(least_angle / 2))
