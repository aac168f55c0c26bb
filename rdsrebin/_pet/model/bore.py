"""The detector as a tube around the z axis: how wide it is in each direction, and which pairs of heights it records.

An LOR is (θ, s, z, t). A point on it lies at s across and l along, where the direction along is (−sin θ, cos θ), and
at the height z + t l. Activity f sends cos³φ dθ ds dz dt ∫ f dl of its pairs there, with tan φ = t. They are recorded
if the tube has crystals at both ends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdsrebin._pet.events.source import Bed
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

_SECTORS = 72
_PROFILE_POINTS = 8192
_CHORD_STEP = 0.02
"""LORs whose ends lie as far along them to within this share are taken to have the same acceptance."""
_GOLDEN = (5**0.5 - 1) / 2
_MOST_RINGS = 2000
_SAME_MM = 0.02


@dataclass(frozen=True, eq=False)
class Bore:
    azimuth: Array
    """Ascending, in radians."""
    radius_mm: Array
    """Of the tube at each azimuth."""
    ring_z: Array
    """The middle of each ring, in mm. A detector without rings has one, as long as itself."""
    ring_efficiency: Array
    ring_mm: float
    """The length of a ring."""
    longest_mm: float
    """The greatest distance along z between the ends of a recorded LOR."""
    crystal_mm: float = 0.0
    """The width of a crystal; 0 where there are none."""
    beds: tuple[Bed, ...] = (Bed(0.0, 1.0),)

    @classmethod
    def of_scanner(cls, scanner: Scanner, max_ring_difference: int | None) -> "Bore":
        layout, limit = scanner.layout, scanner.ring_limit(max_ring_difference)
        crystals = layout.share if scanner.efficiency is None else layout.share * scanner.efficiency[layout.crystal]
        z, pitch = layout.ring_z, layout.ring_pitch_mm
        longest = np.mean(z[limit:] - z[: len(z) - limit]) + (pitch if limit == len(z) - 1 else pitch / 2)
        return cls(*_outline(*layout.xy.T), z, crystals.sum(axis=1), pitch, float(longest), layout.pitch_mm)

    @classmethod
    def of_ends(cls, start_mm: Array, end_mm: Array) -> "Bore":
        """The shortest detector that holds these (3, events) endpoints."""
        x, y, z = np.concatenate([start_mm, end_mm], axis=1)
        longest, rings = float(abs(start_mm[2] - end_mm[2]).max()), ring_heights(z)
        if rings is None:
            low, high = float(z.min()), float(z.max())
            return cls(*_outline(x, y), np.array([(low + high) / 2]), np.ones(1), high - low, longest)
        pitch = float(np.median(np.diff(rings)))
        longest += pitch if longest > rings[-1] - rings[0] - pitch / 2 else pitch / 2
        return cls(*_outline(x, y), rings, np.ones(len(rings)), pitch, longest, pitch)

    @property
    def z_range_mm(self) -> tuple[float, float]:
        """Over all bed positions."""
        offsets = [bed.offset_mm for bed in self.beds]
        low, high = self.ring_z[0] - self.ring_mm / 2, self.ring_z[-1] + self.ring_mm / 2
        return float(low + min(offsets)), float(high + max(offsets))

    def ends(self, theta: Array, s: Array) -> Array:
        """(2, θ, s): l where each LOR leaves the tube, behind and ahead. Found by bisection."""
        cos, sin = np.cos(theta)[:, None], np.sin(theta)[:, None]
        step = np.array([-0.5, 0.5])[:, None, None] * self.radius_mm.max()
        along = np.broadcast_to(step, (2, len(theta), len(s)))
        for _ in range(9):
            x, y, step = s * cos - along * sin, s * sin + along * cos, step / 2
            wall = np.interp(np.arctan2(y, x), self.azimuth, self.radius_mm, period=2 * np.pi)
            along = along + np.where(np.hypot(x, y) < wall, step, -step)
        return np.sign(along) * np.maximum(abs(along), 0.2 * self.radius_mm.min())

    def chords(self, theta: Array, s: Array) -> tuple[Array, Array]:
        """`ends` as a few kinds: (2, kinds) l of the ends, and the kind of each (θ, s)."""
        ends = self.ends(theta, s).reshape(2, -1)
        behind, ahead = np.rint(np.log(abs(ends)) / _CHORD_STEP).astype(np.int64)
        _, kind, count = np.unique(behind * 100_000 + ahead, return_inverse=True, return_counts=True)
        return np.stack([np.bincount(kind, end) / count for end in ends]), kind.reshape(len(theta), len(s))

    def acceptance(
        self, ends: Array, z: Array, slope: Array, thickness_mm: float, slope_step: Array, pivot: Array, points: int
    ) -> Array:
        """(cells, kinds): ∫ cos³φ e(z₁) e(z₂) dt over the slopes of each cell, averaged over its heights.

        e is the efficiency at an end's height. A cell holds the LORs within half a `slope_step` of its own, which
        cross that within half a `thickness_mm` at l = `pivot`. The integral takes a lattice of so many `points`.
        """
        point = np.arange(points)[:, None] + 0.5
        z, slope, pivot = (np.asarray(values, np.float32).reshape(-1, 1, 1) for values in (z, slope, pivot))
        tilt = ((point / points - 0.5) * slope_step).astype(np.float32)
        z, slope = z + ((point * _GOLDEN % 1 - 0.5) * thickness_mm).astype(np.float32) - tilt * pivot, slope + tilt
        behind, ahead = (z + slope * end.astype(np.float32) for end in ends)
        both = sum(
            np.float32(bed.exposure) * self._efficiency(behind, bed) * self._efficiency(ahead, bed) for bed in self.beds
        )
        recorded = abs(ahead - behind) <= self.longest_mm
        return (both * recorded * (1 + slope**2) ** np.float32(-1.5)).mean(axis=1) * np.float32(slope_step)

    def ssrb_acceptance(self, ends: Array, z_edges: Array) -> Array:
        """(slices, kinds): `acceptance` summed over all slopes, by the height of the LORs' mid-points."""
        z, thickness, chord = (z_edges[1:] + z_edges[:-1]) / 2, z_edges[1] - z_edges[0], ends[1] - ends[0]
        columns = [
            self.acceptance(np.array([[-length], [length]]) / 2, z, 0, thickness, 2 * self.longest_mm / length, 0, 610)
            for length in chord
        ]
        return np.concatenate(columns, axis=1)

    def _efficiency(self, z: Array, bed: Bed) -> Array:
        low, step, profile = self._profile
        return profile.take(((z - np.float32(low + bed.offset_mm)) / np.float32(step)).astype(np.int32), mode="clip")

    @cached_property
    def _profile(self) -> tuple[float, float, Array]:
        """e in even steps from a height below the first ring to one above the last. Its usual value is 1."""
        length = self.ring_z[-1] - self.ring_z[0] + self.ring_mm
        step = length / (_PROFILE_POINTS - 4)
        edges = self.ring_z[0] - self.ring_mm / 2 + (np.arange(_PROFILE_POINTS + 1) - 2) * step
        knots = np.sort(np.r_[self.ring_z - self.ring_mm / 2, self.ring_z + self.ring_mm / 2])
        running = np.clip(knots[:, None] - self.ring_z + self.ring_mm / 2, 0, self.ring_mm) @ self.ring_efficiency
        profile = np.diff(np.interp(edges, knots, running))
        return float(edges[0]), float(step), (profile / np.median(profile[profile > 0])).astype(np.float32)


def ring_heights(z: Array) -> Array | None:
    """The heights of the rings, if the endpoints at these heights keep to the middles of rings."""
    heights = np.unique(np.rint(z / _SAME_MM))
    heights = heights[np.diff(heights, prepend=-np.inf) > 1] * _SAME_MM
    return heights if 1 < len(heights) <= min(_MOST_RINGS, len(z) / 3) and _on(heights, z) else None


def _on(heights: Array, z: Array) -> bool:
    nearest = heights[np.searchsorted((heights[1:] + heights[:-1]) / 2, z)]
    return bool(abs(z - nearest).max() < 3 * _SAME_MM)


def _outline(x: Array, y: Array) -> tuple[Array, Array]:
    """The mean azimuth and radius of the points in each sector that has any."""
    azimuth = np.arctan2(y, x, dtype=np.float64)
    sector = ((azimuth / (2 * np.pi) + 0.5) * _SECTORS).astype(int)
    count = np.bincount(sector)
    azimuths, radii = (np.bincount(sector, own)[count > 0] / count[count > 0] for own in (azimuth, np.hypot(x, y)))
    return azimuths, radii
