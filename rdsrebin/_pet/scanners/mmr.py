"""The Siemens Biograph mMR, in STIR's frame: seen from the bed, x runs right and y runs down."""

from dataclasses import dataclass

import numpy as np

from rdsrebin._pet.scanners.crystals import SeparableFactors
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

RINGS, POSITIONS, VIEWS, TANGENTIAL_BINS, MAX_RING_DIFFERENCE = 64, 504, 252, 344, 60
BLOCK_POSITIONS = 9
"""Eight crystals and, before them, a virtual one that stands for the gap between blocks."""
RING_PITCH_MM = 4.0625
RADIUS_MM = 335.0
"""328 mm to the front faces and a mean depth of interaction of 7 mm."""


def bin_positions() -> Array:
    """(2, views × tangential bins): where in their rings the two crystals of each sinogram bin are."""
    view, t = np.divmod(np.arange(VIEWS * TANGENTIAL_BINS), TANGENTIAL_BINS)
    t -= TANGENTIAL_BINS // 2
    return np.stack([view + t // 2, view - (t + 1) // 2 + VIEWS]) % POSITIONS


def sinogram_rings(max_ring_difference: int = MAX_RING_DIFFERENCE) -> Array:
    """(2, sinograms): the two rings of each span-1 sinogram, in the order of ring differences 0, −1, +1, −2, …"""
    differences = sorted(range(-max_ring_difference, max_ring_difference + 1), key=abs)
    groups = [np.arange(RINGS - abs(d)) + np.array([[max(-d, 0)], [max(d, 0)]]) for d in differences]
    return np.concatenate(groups, axis=1)


@dataclass(frozen=True, eq=False)
class Components:
    """The factors of a bin's efficiency, as a normalisation file stores them."""

    geometric: Array
    """(2 × rings − 1, tangential bins)."""
    interference: Array
    """(tangential bins, positions in a block)."""
    crystals: Array
    """(rings, positions), with each ring starting at position 1."""
    axial: Array
    """(span-11 sinograms,). It divides."""


def scanner(components: Components | None = None, max_ring_difference: int = MAX_RING_DIFFERENCE) -> Scanner:
    """The mMR with perfect crystals, or with those of a normalisation. A crystal's ID is ring × 504 + position."""
    ring, position = np.divmod(np.arange(RINGS * POSITIONS), POSITIONS)
    turn = 2 * np.pi * position / POSITIONS
    centres = [RADIUS_MM * np.sin(turn), -RADIUS_MM * np.cos(turn), (ring - (RINGS - 1) / 2) * RING_PITCH_MM]
    efficiency = np.roll(components.crystals, 1, axis=1).ravel() if components else np.float32(1)
    return Scanner(
        "mMR",
        np.stack(centres, axis=1).astype(np.float32),
        efficiency=efficiency * (position % BLOCK_POSITIONS != 0),
        pair_efficiency=_PairEfficiency(components),
        measured=components is not None,
        fov_radius_mm=295.0,
        max_ring_difference=max_ring_difference,
    )


class _PairEfficiency:
    """Zero for pairs that the mMR has no bin for; else 1, or a normalisation's factors.

    Those already hold the area of a bin, which shrinks away from the centre.
    """

    def __init__(self, components: Components | None) -> None:
        self._components = components

    def __call__(self, first: Array, second: Array) -> SeparableFactors:
        table = np.full((POSITIONS, POSITIONS), -1)
        table[tuple(bin_positions())] = np.arange(VIEWS * TANGENTIAL_BINS)
        in_order = table[first[0], second[0]]
        flat = np.maximum(in_order, table[second[0], first[0]])
        recorded = (flat >= 0).astype(np.float32)
        if self._components is None:
            return SeparableFactors(lambda ring_sum: recorded)
        view, t = np.divmod(flat, TANGENTIAL_BINS)
        geometric, axial = self._components.geometric, _axial_factors(self._components.axial)
        interference = recorded * self._components.interference[t, view % BLOCK_POSITIONS]
        return SeparableFactors(lambda ring_sum: geometric[ring_sum].take(t) * interference, axial, in_order >= 0)


def _axial_factors(axial: Array) -> Array:
    """(rings, rings): the span-11 factors for each ring pair."""
    first, second = np.indices((RINGS, RINGS))
    difference = np.clip(second - first, -MAX_RING_DIFFERENCE, MAX_RING_DIFFERENCE)
    segment = (np.abs(difference) + 5) // 11
    least = np.maximum(11 * np.arange(6) - 5, 0)  # the smallest ring difference in each segment
    sizes = np.repeat(2 * (RINGS - least) - 1, 2)[1:]  # segments 0, −1, +1, −2, …
    start = (np.cumsum(sizes) - sizes)[2 * segment - ((difference < 0) & (segment > 0))]
    return 1 / axial[start + first + second - least[segment]]
