"""Scanners that turn decays into events."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdsrebin._events import MM_PER_PS, Chunk
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pet.simulation.scans import Detector, bin_means
from rdsrebin._types import Array


class PlanarDetector(ABC):
    """A scanner in two dimensions that records where a photon stops, and whose sensitivity has a closed form."""

    fov_radius_mm: float
    _samples = 768
    """How many points along each axis its map is averaged from."""

    @abstractmethod
    def chance(self, theta: Array, s: Array) -> Array:
        """The chance that both photons on a line are detected; the arguments broadcast."""

    @abstractmethod
    def flight(self, theta: Array, s: Array, rng: np.random.Generator) -> Array:
        """How far a detected photon flies along (−sin θ, cos θ), from the point of its line nearest to the axis."""

    def default_grid(self) -> SinogramGrid:
        return SinogramGrid(256, 256, self.fov_radius_mm)

    def map(self, grid: SinogramGrid) -> SensitivityMap:
        means = bin_means(self.chance, grid, self._samples)
        # A sliver of a block that the samples miss holds a corner of its bin. Its events must not meet a zero there.
        theta, half_bin = grid.theta[:, None], grid.bin_width_mm / 2
        corners = [
            self.chance(theta + i * np.pi / 2 / grid.angles, grid.s + j * half_bin) for i in (-1, 1) for j in (-1, 1)
        ]
        return SensitivityMap(np.where(means > 0, means, sum(corners) / 40).astype(np.float32), grid.radius_mm)

    def detect(self, x: Array, y: Array, rng: np.random.Generator) -> Chunk:
        theta = rng.uniform(0, 2 * np.pi, len(x))
        s = x * np.cos(theta) + y * np.sin(theta)
        seen = rng.random(len(x)) * self._peak < self.chance(theta, s)
        theta, s, along = theta[seen], s[seen], (y * np.cos(theta) - x * np.sin(theta))[seen]
        chunk: Chunk = {}
        flights = []
        for end, (angle, offset) in {"1": (theta, s), "2": (theta + np.pi, -s)}.items():
            flights.append(self.flight(angle, offset, rng))
            point = (offset + 1j * flights[-1]) * np.exp(1j * angle)
            chunk |= {f"x{end}": point.real.astype(np.float32), f"y{end}": point.imag.astype(np.float32)}
        return chunk | {"tof": (flights[0] - flights[1] - 2 * along) / (2 * MM_PER_PS)}

    @cached_property
    def _peak(self) -> float:
        """A bound on the chance. Thinning by it, rather than by 1, wastes fewer decays."""
        grid = self.default_grid()
        return min(1.0, 1.1 * float(self.chance(grid.theta[:, None], grid.s).max()))


@dataclass(frozen=True)
class GappedRing(PlanarDetector):
    """A ring of curved blocks, whose efficiencies differ, with gaps that detect nothing."""

    fov_radius_mm: float = 100.0
    ring_radius_mm: float = 140.0
    blocks: int = 20
    gap: float = 0.1
    """The share of the circumference that the gaps take."""
    _samples = 2560  # a dense scan shows even a small error in the share of a bin that a gap takes

    def chance(self, theta: Array, s: Array) -> Array:
        half_chord = np.arccos(np.clip(s / self.ring_radius_mm, -1, 1))
        return self._efficiency(theta + half_chord) * self._efficiency(theta - half_chord)

    def flight(self, theta: Array, s: Array, rng: np.random.Generator) -> Array:
        return np.sqrt(self.ring_radius_mm**2 - s**2)

    def _efficiency(self, azimuth: Array) -> Array:
        block, within = np.divmod(azimuth * self.blocks / (2 * np.pi), 1)
        uneven = 1 - 0.3 * (block % self.blocks * 0.618 % 1)  # multiples of the golden ratio form no regular pattern
        return np.where(np.abs(within - 0.5) < (1 - self.gap) / 2, uneven, 0)


@dataclass(frozen=True)
class FourBlocks(PlanarDetector):
    """The 100µPET small-animal scanner: four blocks of silicon in a pinwheel round a square opening."""

    fov_radius_mm: float = 17.0
    block_x_mm: tuple[float, float] = (-32.8, 17.5)
    block_y_mm: tuple[float, float] = (17.5, 53.2)
    """The top block. The others are quarter turns of it."""
    mu_per_mm: float = 0.01011

    def chance(self, theta: Array, s: Array) -> Array:
        forward, backward = (self._stopped(self._crossings(*line)[1]) for line in ((theta, s), (theta + np.pi, -s)))
        return np.where(np.abs(s) < self.block_y_mm[0], forward * backward, 0)

    def flight(self, theta: Array, s: Array, rng: np.random.Generator) -> Array:
        entries, lengths = self._crossings(theta, s)
        depth = -np.log1p(-rng.random(len(s)) * self._stopped(lengths)) / self.mu_per_mm
        before = (lengths * (entries[None] < entries[:, None])).sum(axis=1)  # the path through the earlier blocks
        block = np.where((lengths > 0) & (before <= depth), before, -1).argmax(axis=0)
        return np.take_along_axis(entries + depth - before, block[None], axis=0)[0]

    def _stopped(self, lengths: Array) -> Array:
        return -np.expm1(-self.mu_per_mm * lengths.sum(axis=0))

    def _crossings(self, theta: Array, s: Array) -> tuple[Array, Array]:
        """Where a photon enters each block and its path through it, both (4, ...)."""
        cos, sin = np.cos(theta), np.sin(theta) + 1e-30
        entries, lengths = [], []
        for _ in range(4):
            x_walls = [(s * cos - wall) / sin for wall in self.block_x_mm]
            y_walls = [(wall - s * sin) / cos for wall in self.block_y_mm]
            entry = np.maximum(np.maximum(np.minimum(*x_walls), np.minimum(*y_walls)), 0)
            entries.append(entry)
            lengths.append(np.maximum(np.minimum(np.maximum(*x_walls), np.maximum(*y_walls)) - entry, 0))
            cos, sin = sin, -cos
        return np.array(entries), np.array(lengths)


@dataclass(frozen=True)
class CrystalDetector:
    """A scanner with one layer of crystals, each a thin face that stops a photon and reports its own centre.

    With several rings, decays are spread evenly along the whole scanner and photons fly in three dimensions.
    """

    scanner: Scanner

    def default_grid(self) -> SinogramGrid:
        return self.scanner.default_grid()

    def map(self, grid: SinogramGrid) -> SensitivityMap:
        return self.scanner.map(grid)

    @property
    def unit_chance(self) -> float:
        """The chance of detecting a decay that a sensitivity of 1 stands for, in a scanner of several rings."""
        layout, limit, efficiency = self.scanner.layout, self.scanner.ring_limit(), self.scanner.efficiency
        rise = layout.ring_z[limit] - layout.ring_z[0] + layout.ring_pitch_mm / (1 + (limit < len(layout.ring_z) - 1))
        best = 1 if efficiency is None else efficiency.max()
        return float(rise / np.hypot(rise, 2 * np.median(layout.distances_mm)) / best**2)

    def detect(self, x: Array, y: Array, rng: np.random.Generator) -> Chunk:
        heading, signs = np.exp(2j * np.pi * rng.random(len(x))), np.array([[1], [-1]])
        z, slope = self._heights(len(x), rng)
        crystals, flight = self.meet(x + 1j * y, z, signs * heading, signs * slope)
        chunk, seen = self.record(crystals, rng)
        return chunk | {"tof": ((flight[0] - flight[1]) * np.hypot(1, slope))[seen] / (2 * MM_PER_PS)}

    def record(self, crystals: Array, rng: np.random.Generator) -> tuple[Chunk, Array]:
        """The events from photons that meet (2, pairs) crystals, and which of the pairs those are."""
        scanner = self.scanner
        chance = (crystals >= 0).all(axis=0).astype(float)
        if scanner.efficiency is not None:
            chance *= (scanner.efficiency[crystals] / scanner.efficiency.max()).prod(axis=0)
        difference = np.abs(scanner.rings[crystals[0]] - scanner.rings[crystals[1]])
        seen = (rng.random(len(chance)) < chance) & (difference <= scanner.ring_limit())
        axes = "xyz" if len(scanner.layout.ring_z) > 1 else "xy"
        chunk = {f"{a}{e + 1}": scanner.centres[crystals[e, seen], i] for e in (0, 1) for i, a in enumerate(axes)}
        return chunk | {"ring_difference": difference[seen]} if "z" in axes else chunk, seen

    def _heights(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """z of each decay and the slope dz/dl of its photons. Slopes too steep to be detected are not drawn."""
        layout = self.scanner.layout
        if len(layout.ring_z) == 1:
            return np.full(count, layout.ring_z[0]), np.zeros(count)
        low, high = layout.ring_z[[0, -1]] + np.array([-0.5, 0.5]) * layout.ring_pitch_mm
        shortest = 2 * np.sqrt(layout.distances_mm.min() ** 2 - self.scanner.radius_mm**2)
        sine = rng.uniform(-1, 1, count) * (high - low) / np.hypot(high - low, shortest)
        return rng.uniform(low, high, count), sine / np.sqrt(1 - sine**2)

    def meet(self, points: Array, z: Array, heading: Array, slope: Array) -> tuple[Array, Array]:
        """The crystal that each photon meets, or −1, and its flight there within the transaxial plane.

        Points and headings in that plane are complex numbers, the slope is dz/dl, and the arguments broadcast.
        """
        layout, (points, heading) = self.scanner.layout, np.broadcast_arrays(points, heading)
        centres, faces = layout.xy @ (1, 1j), layout.face @ (1, 1j)
        order = np.argsort(np.angle(centres))
        azimuths = np.angle(centres[order])
        bounds = (np.r_[azimuths[-1] - 2 * np.pi, azimuths] + np.r_[azimuths, azimuths[0] + 2 * np.pi]) / 2
        local = points * heading.conj()
        flight = np.sqrt(np.maximum(np.median(layout.distances_mm) ** 2 - local.imag**2, 0)) - local.real
        column, missed = np.empty(flight.shape, int), np.ones(flight.shape, bool)
        # Guess the column from the azimuth at which the flight ends, fly to the plane of its face, and guess again.
        for _ in range(3):
            start, course = points[missed], heading[missed]
            guess = order[(np.searchsorted(bounds, np.angle(start + flight[missed] * course)) - 1) % len(order)]
            start, course = (start - centres[guess]) / faces[guess], course / faces[guess]
            column[missed], flight[missed] = guess, (ahead := -start.imag / course.imag)
            missed[missed] = ~((ahead > 0) & (np.abs(start.real + ahead * course.real) <= 0.5))
        height = z + slope * flight
        ring = layout.nearest_ring(height)
        missed |= np.abs(height - layout.ring_z[ring]) > layout.ring_pitch_mm / 2
        return np.where(missed, -1, layout.crystal[ring, column]), flight


def ring_scanner(radius_mm: float, around: int, rings: int, ring_pitch_mm: float, block: int = 0) -> Scanner:
    """Crystals on a cylinder, with a field of view of three quarters of its radius.

    With `block`, the first of every so many positions round a ring is a gap, and efficiencies run from 0.75 to 1.
    """
    ring, position = np.divmod(np.arange(rings * around), around)
    xy, z = radius_mm * np.exp(2j * np.pi * position / around), (ring - (rings - 1) / 2) * ring_pitch_mm
    centres = np.stack([xy.real, xy.imag, z], axis=1).round(3).astype(np.float32)
    if not block:
        return Scanner("ring", centres)
    efficiency = np.random.default_rng(around).uniform(0.75, 1, len(ring)).round(3)
    return Scanner("ring", centres[position % block > 0], efficiency[position % block > 0])


DETECTORS: dict[str, Detector] = {"ring": GappedRing(), "four-block": FourBlocks()}
RINGS = {
    "clinical": (400.0, 448, 44, 5.5, 14),
    "long": (400.0, 320, 128, 8.0, 16),
    "head": (168.0, 288, 64, 3.6, 12),
    "preclinical": (40.0, 168, 64, 1.5, 14),
}
"""The arguments of `ring_scanner` for the built-in scanners of several rings."""
