"""Scanners that turn decays into events. Photons fly in opposite directions, with no scatter or attenuation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rdsrebin._events import Chunk
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pet.simulation.scans import bin_means
from rdsrebin._types import Array


class Detector(Protocol):
    def default_grid(self) -> SinogramGrid:
        """Its radius is the field of view."""
        ...

    def map(self, grid: SinogramGrid) -> SensitivityMap: ...

    def detect(self, x: Array, y: Array, rng: np.random.Generator) -> Chunk:
        """The events from decays at these points, in proportion to the sensitivity."""
        ...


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
        theta, s = theta[seen], s[seen]
        chunk: Chunk = {}
        for end, (angle, offset) in {"1": (theta, s), "2": (theta + np.pi, -s)}.items():
            point = (offset + 1j * self.flight(angle, offset, rng)) * np.exp(1j * angle)
            chunk |= {f"x{end}": point.real.astype(np.float32), f"y{end}": point.imag.astype(np.float32)}
        return chunk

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

    def detect(self, x: Array, y: Array, rng: np.random.Generator) -> Chunk:
        scanner, points = self.scanner, x + 1j * y
        heading = np.exp(2j * np.pi * rng.random(len(x)))
        z, slope = self._heights(len(x), rng)
        crystals = np.array([self._crystal(points, z, sign * heading, sign * slope) for sign in (1, -1)])
        chance = (crystals >= 0).all(axis=0).astype(float)
        if scanner.efficiency is not None:
            chance *= (scanner.efficiency[crystals] / scanner.efficiency.max()).prod(axis=0)
        difference = np.abs(scanner.rings[crystals[0]] - scanner.rings[crystals[1]])
        seen = (rng.random(len(x)) < chance) & (difference <= scanner.ring_limit())
        axes = "xyz" if len(scanner.layout.ring_z) > 1 else "xy"
        chunk = {f"{a}{e + 1}": scanner.centres[crystals[e, seen], i] for e in (0, 1) for i, a in enumerate(axes)}
        return chunk | {"ring_difference": difference[seen]} if "z" in axes else chunk

    def _heights(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """z of each decay and the slope dz/dl of its photons. Slopes too steep to be detected are not drawn."""
        layout = self.scanner.layout
        if len(layout.ring_z) == 1:
            return np.full(count, layout.ring_z[0]), np.zeros(count)
        low, high = layout.ring_z[[0, -1]] + np.array([-0.5, 0.5]) * layout.ring_pitch_mm
        shortest = 2 * np.sqrt(layout.distances_mm.min() ** 2 - self.scanner.radius_mm**2)
        sine = rng.uniform(-1, 1, count) * (high - low) / np.hypot(high - low, shortest)
        return rng.uniform(low, high, count), sine / np.sqrt(1 - sine**2)

    def _crystal(self, points: Array, z: Array, heading: Array, slope: Array) -> Array:
        """The crystal that each photon meets, or −1. Points and headings in the plane are complex numbers."""
        layout = self.scanner.layout
        centres, faces = layout.xy @ (1, 1j), layout.face @ (1, 1j)
        order = np.argsort(np.angle(centres))
        azimuths = np.angle(centres[order])
        bounds = (np.r_[azimuths[-1] - 2 * np.pi, azimuths] + np.r_[azimuths, azimuths[0] + 2 * np.pi]) / 2
        local = points * heading.conj()
        flight = np.sqrt(np.maximum(np.median(layout.distances_mm) ** 2 - local.imag**2, 0)) - local.real
        # Guess the column from the azimuth at which the flight ends, fly to the plane of its face, and guess again.
        for _ in range(3):
            column = order[(np.searchsorted(bounds, np.angle(points + flight * heading)) - 1) % len(order)]
            start, course = (points - centres[column]) / faces[column], heading / faces[column]
            flight = -start.imag / course.imag
        height = z + slope * flight
        ring = layout.nearest_ring(height)
        hit = (flight > 0) & (np.abs(start.real + flight * course.real) <= 0.5)
        hit &= np.abs(height - layout.ring_z[ring]) <= layout.ring_pitch_mm / 2
        return np.where(hit, layout.crystal[ring, column], -1)


DETECTORS: dict[str, Detector] = {"ring": GappedRing(), "four-block": FourBlocks()}
