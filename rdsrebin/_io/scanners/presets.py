"""The scanners that are known by name, with perfect crystals. A crystal's ID is ring × positions + position.

Siemens' and GE's are in STIR's frame, where the angle ψ is at x = R sin ψ, y = −R cos ψ.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rdsrebin._io.scanners.blocks import flat_blocks, ring_labels, row
from rdsrebin._pet.scanners import mmr
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array


@dataclass(frozen=True)
class SiemensRing:
    """A cylinder on which virtual crystals stand for the gaps between blocks."""

    name: str
    rings: int
    positions: int
    block_positions: int
    """The first of them is virtual."""
    virtual_rings: tuple[int, ...]
    face_radius_mm: float
    depth_mm: float
    ring_pitch_mm: float
    max_ring_difference: int
    fov_radius_mm: float
    tof_fwhm_ps: float | None = None
    energy_window_kev: tuple[float, float] | None = None
    energy_resolution: float | None = None

    @property
    def real_rings(self) -> Array:
        return np.isin(np.arange(self.rings), self.virtual_rings, invert=True)

    @property
    def real_positions(self) -> Array:
        return np.arange(self.positions) % self.block_positions > 0

    def scanner(self) -> Scanner:
        radius, z = self.face_radius_mm + self.depth_mm, row((self.rings, self.ring_pitch_mm))
        centres = flat_blocks(_turns(self.positions) - np.pi / 2, radius, np.zeros(1), z)
        efficiency = np.outer(self.real_rings, self.real_positions).ravel().astype(np.float32)
        own = mmr.scanner() if self.name == MMR.name else Scanner(self.name, centres, efficiency)
        return replace(
            own,
            centres=own.centres if np.allclose(own.centres, centres, rtol=0, atol=1e-3) else centres,
            labels=ring_labels(self.rings, self.positions),
            fov_radius_mm=self.fov_radius_mm,
            max_ring_difference=self.max_ring_difference,
            tof_fwhm_ps=self.tof_fwhm_ps,
            energy_window_kev=self.energy_window_kev,
            energy_resolution=self.energy_resolution,
        )


MMR = SiemensRing("mMR", 64, 504, 9, (), 328.0, 7.0, 4.0625, 60, 295.0, None, (430.0, 610.0), 14.5)
MCT = SiemensRing("mCT", 55, 672, 14, (13, 27, 41), 427.6, 9.6, 4.054, 49, 350.0, 555.0, (435.0, 650.0))
VISION = SiemensRing("Vision 600", 80, 798, 21, (), 410.0, 7.0, 3.29114, 79, 350.0, 214.0)


def _turns(count: int) -> Array:
    return 2 * np.pi * np.arange(count) / count


def ge_ring(name: str, blocks: int, radius_mm: float, across: Array, z: Array, first_degrees: float) -> Scanner:
    """Positions run against ψ, and the last would be at `first_degrees` if all were evenly spaced."""
    positions = blocks * len(across)
    middles = np.radians(first_degrees) + _turns(blocks) + np.pi * (len(across) - 1) / positions
    centres = flat_blocks(middles[::-1] - np.pi / 2, radius_mm, across[::-1], z)
    return Scanner(name, centres, labels=ring_labels(len(z), positions))


def _signa() -> Scanner:
    ring = ge_ring("Signa", 28, 320.3, row((16, 3.975)), row((5, 50.64), (9, 5.316)), -5.23)
    return replace(ring, fov_radius_mm=300.0, tof_fwhm_ps=390.0, energy_resolution=10.5)


def _discovery_mi(units: int) -> Scanner:
    ring = ge_ring(f"Discovery MI {units}", 34, 380.5, row((16, 4.03125)), row((units, 50.64), (9, 5.316)), -4.399)
    return replace(ring, fov_radius_mm=350.0, tof_fwhm_ps=375.4, energy_resolution=9.44)


def _vereos() -> Scanner:
    centres = flat_blocks(_turns(18), 391.5, row((4, 32.85), (8, 4.0)), row((5, 32.85), (8, 4.0)))
    return Scanner("Vereos", centres, labels=ring_labels(40, 576), fov_radius_mm=338.0, tof_fwhm_ps=325.0)


def inveon() -> Scanner:
    centres = flat_blocks(_turns(16), 80.54 + 4.584, row((20, 1.59)), row((80, 1.592)))
    return Scanner("Inveon", centres, labels=ring_labels(80, 320), fov_radius_mm=50.0)


PRESETS: dict[str, Callable[[], Scanner]] = {
    "mmr": MMR.scanner,
    "mct": MCT.scanner,
    "vision": VISION.scanner,
    "inveon": inveon,
    "signa": _signa,
    **{f"discovery-mi-{units}": partial(_discovery_mi, units) for units in range(3, 7)},
    "vereos": _vereos,
}
_SPARE_WORDS = re.compile(r"^(siemens|ge|philips)?(biograph)?|(?<=vision)600$|(?<=signa)petmr$|rings?$")


def built_in(name: str) -> Scanner | None:
    """The preset of this name, whatever its letter case and spacing, with or without its maker's."""
    plain = _SPARE_WORDS.sub("", re.sub(r"[-_ /]", "", name.lower()))
    return next((build() for key, build in PRESETS.items() if key.replace("-", "") == plain), None)
