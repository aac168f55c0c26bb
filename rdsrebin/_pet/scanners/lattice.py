"""The lines between a scanner's crystals, and how much each collects after single-slice rebinning.

Two faces a distance L apart, with widths w₁ and w₂ across the line, collect the area w₁ w₂ / L in (θ, s). Between
rings of height h, at an angle φ to the transaxial plane, they also collect h² cos³φ / L in z × sin φ from activity
that does not vary along z. A line's mass is the product of the two, times the efficiency of the pair.

A measured efficiency includes all this but the greater length, 1 / cos φ, of an oblique path through the activity.
"""

from typing import TYPE_CHECKING

import numpy as np

from rdsrebin._backends.array import events
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._pet.scanners.crystals import CrystalLayout, cluster
from rdsrebin._pet.scanners.sensitivity import LorSensitivity
from rdsrebin._types import Array

if TYPE_CHECKING:
    from rdsrebin._pet.scanners.scanner import Scanner

MOST_MASSES = 1 << 28
BLOCK_LINES = 1 << 14


def line_through(x1: Array, y1: Array, x2: Array, y2: Array) -> tuple[Array, Array]:
    """(θ, s) of the lines through two points, by the code that maps events."""
    return events.lines(np, {"x1": x1, "y1": y1, "x2": x2, "y2": y2})[:2]


def weigh_lines(
    scanner: "Scanner", max_ring_difference: int | None, radius_mm: float | None
) -> tuple[LorSensitivity, Array]:
    """The lattice, and the (2, lines) columns at the ends of its lines. See `Scanner.lattice`."""
    layout = scanner.layout
    efficiency = np.ones(len(scanner.centres)) if scanner.efficiency is None else scanner.efficiency
    efficiency = (efficiency[layout.crystal] * layout.share / scanner.layers).astype(np.float32)
    ends = _facing_pairs(layout, np.flatnonzero(efficiency.any(axis=0)), radius_mm)
    planes = _Planes(scanner, max_ring_difference)
    if len(planes.z) * ends.shape[1] > MOST_MASSES:
        raise InputError(
            f"{scanner.name} has {ends.shape[1]:,} lines in each of {len(planes.z):,} planes, too many to hold. "
            "Lower --radius or --max-ring-difference, or convert the events and fit them with a map."
        )
    mass, kept = np.empty((len(planes.z), ends.shape[1]), np.float32), 0
    for start in range(0, ends.shape[1], BLOCK_LINES):
        block = ends[:, start : start + BLOCK_LINES]
        weights = planes.weigh(efficiency, block)
        live = weights.any(axis=0)
        stop = kept + int(live.sum())
        mass[:, kept:stop], ends[:, kept:stop], kept = weights[:, live], block[:, live], stop
    if not kept:
        raise InputError(f"{scanner.name}: no two working crystals face each other across the field of view. Check it.")
    ends = ends[:, :kept]
    theta, s = line_through(*layout.xy[ends[0]].T, *layout.xy[ends[1]].T)
    return LorSensitivity(theta, s, np.ascontiguousarray(mass[:, :kept]), planes.z, planes.thickness), ends


def _facing_pairs(layout: CrystalLayout, columns: Array, radius_mm: float | None) -> Array:
    """(2, lines): the pairs among `columns` whose line crosses the bore."""
    bore = layout.distances_mm.min()
    reach = min(bore, np.inf if radius_mm is None else radius_mm)
    pairs = [np.empty((2, 0), np.intp)]
    for count, first in enumerate(columns[:-1], 1):
        (x, y), others = layout.xy[first], columns[count:]
        dx, dy = (layout.xy[others] - (x, y)).T
        length, towards_centre = np.hypot(dx, dy), -(x * dx + y * dy)
        crosses = (np.abs(x * dy - y * dx) < reach * length) & (towards_centre > 0) & (towards_centre < length**2)
        pairs.append(np.stack([np.full(np.count_nonzero(crosses), first), others[crosses]]))
    return np.concatenate(pairs, axis=1)


def area_of(layout: CrystalLayout, ends: Array) -> Array:
    """The area in (θ, s) that each pair of columns collects, in rad mm."""
    dx, dy = (layout.xy[ends[1]] - layout.xy[ends[0]]).T
    across = np.abs(layout.face[ends, 0] * dy - layout.face[ends, 1] * dx)
    return across.prod(axis=0) / np.hypot(dx, dy) ** 3


class _Planes:
    """The ring pairs, sorted into planes by their mid-points."""

    def __init__(self, scanner: "Scanner", max_ring_difference: int | None) -> None:
        self._scanner, layout = scanner, scanner.layout
        ring = np.arange(len(layout.ring_z))
        self._pairs = np.argwhere(np.abs(ring[:, None] - ring) <= scanner.ring_limit(max_ring_difference))
        heights = layout.ring_z[self._pairs]
        self.z, self._plane = cluster(heights.mean(axis=1))
        self._rises, self._rise = cluster(np.abs(heights[:, 0] - heights[:, 1]))
        self.thickness = scanner.plane_thickness_mm(max_ring_difference)
        pitch, limit = layout.ring_pitch_mm, scanner.ring_limit()
        steepest = layout.ring_z[limit] - layout.ring_z[0] + (pitch if limit == ring[-1] else pitch / 2)
        self._diameter = 2 * float(np.median(layout.distances_mm))
        accepted = 2 * steepest / np.hypot(steepest, self._diameter)  # the range of sin φ at the centre
        self._scale = float(pitch**2 / (self.thickness * accepted))

    def weigh(self, efficiency: Array, ends: Array) -> Array:
        """(planes, lines): the masses of the lines between (2, lines) columns, given (rings, columns) efficiencies."""
        pair_efficiency, shares = self._scanner.pair_efficiency, self._shares(ends).astype(np.float32)
        near, far = (efficiency.take(columns, axis=1) for columns in ends)
        crystals = (self._scanner.layout.crystal.take(columns, axis=1) for columns in ends)
        factors = pair_efficiency(*crystals) if pair_efficiency else None
        total = np.zeros((len(self.z), ends.shape[1]), np.float32)
        for (a, b), plane, rise in zip(self._pairs.tolist(), self._plane, self._rise, strict=True):
            weight = near[a] * far[b] * shares[rise]
            total[plane] += weight * factors(a, b) if factors else weight
        return total

    def _shares(self, ends: Array) -> Array:
        """(rises, lines): the mass of one pair of crystals of efficiency 1."""
        layout, measured = self._scanner.layout, self._scanner.measured
        length = np.hypot(*(layout.xy[ends[1]] - layout.xy[ends[0]]).T)
        area = np.full_like(length, layout.pitch_mm**2 / self._diameter) if measured else area_of(layout, ends)
        if len(layout.ring_z) == 1:  # a scan in two dimensions, where every line lies in the plane
            return area[None]
        cosine = length / np.sqrt(length**2 + self._rises[:, None] ** 2)
        return self._scale * area / (self._diameter * cosine if measured else length / cosine**3)


def holds(lines: LorSensitivity, sample: Chunk, radius_mm: float) -> bool:
    """Whether the events of `sample` with |s| below `radius_mm` lie on the lattice, up to rounding."""
    with np.errstate(invalid="ignore"):
        theta, s, _ = events.lines(np, sample)
    tried = np.flatnonzero(np.isfinite(theta) & (np.abs(s) < radius_mm))[:64]
    # Lines are compared by the foot of their perpendicular and their direction, which no choice of sign alters.
    feet, directions = lines.s * np.exp(1j * lines.theta), np.exp(2j * lines.theta)
    hits = [
        (np.abs(feet[np.abs(directions - np.exp(2j * theta[i])) < 1e-4] - s[i] * np.exp(1j * theta[i])) < 0.01).any()
        for i in tried
    ]
    return 2 * sum(hits) >= len(hits)
