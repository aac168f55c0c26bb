"""The LORs between a scanner's crystals, and how much each collects after single-slice rebinning (SSRB).

Two faces a distance L apart, with widths w₁ and w₂ across the LOR, collect the area w₁ w₂ / L in (θ, s). Between
rings of height h, at an angle φ to the transaxial plane, they also collect h² cos³φ / L in z × sin φ from activity
that does not vary along z. A LOR's mass is the product of the two, times the efficiency of the pair. SSRB adds up the
ring pairs (a, b) that share a mid-point, so between the columns i and j of crystals with efficiencies e:

    mass[plane, LOR] = direct[LOR] Σ e[a, i] e[b, j] pair(a, b)[LOR] cos³φ        (rad mm)

A measured efficiency includes the whole geometry, the area too, except the greater length of an oblique path through
the activity. Then `direct` is the same for all LORs, and 1 / cos φ takes the place of cos³φ.
"""

from typing import Any

import numpy as np

from rdsrebin._backends.array import events
from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._pet.scanners.crystals import CrystalLayout, Crystals, SeparableFactors, cluster
from rdsrebin._pet.scanners.sensitivity import LorSensitivity
from rdsrebin._types import Array

MOST_MASSES = 1 << 28
BLOCK_LORS = 1 << 14
_TILE_LORS = 128


def line_through(x1: Array, y1: Array, x2: Array, y2: Array) -> tuple[Array, Array]:
    """(θ, s) of the lines through two points, by the code that maps events."""
    return events.lines(np, {"x1": x1, "y1": y1, "x2": x2, "y2": y2})[:2]


def weigh_lors(
    crystals: Crystals, ring_limit: int, plane_thickness_mm: float, radius_mm: float | None
) -> tuple[LorSensitivity, Array]:
    """The lattice, and the (2, LORs) columns at the ends of its LORs. See `Scanner.lattice`."""
    layout = crystals.layout
    ends = _facing_pairs(layout, np.flatnonzero(crystals.efficiency.any(axis=0)), radius_mm)
    ssrb = _Ssrb(crystals, ring_limit, plane_thickness_mm)
    if len(ssrb.z) * ends.shape[1] > MOST_MASSES:
        raise InputError(
            f"{crystals.name} has {ends.shape[1]:,} lines in each of {len(ssrb.z):,} planes, too many to hold. "
            "Lower --radius or --max-ring-difference, or convert the events and fit them with a map."
        )
    mass = ssrb.weigh(ends)
    live = np.flatnonzero(mass.any(axis=0))
    if not len(live):
        raise InputError(
            f"{crystals.name}: no two working crystals face each other across the field of view. Check it."
        )
    if len(live) < ends.shape[1]:
        packed = mass.reshape(-1)[: len(mass) * len(live)].reshape(len(mass), -1)  # in place: it may be a gigabyte
        for plane, row in enumerate(mass):
            packed[plane] = row.take(live)
        mass, ends = packed, ends[:, live]
    theta, s = line_through(*layout.xy[ends[0]].T, *layout.xy[ends[1]].T)
    return LorSensitivity(theta, s, mass, ssrb.z, plane_thickness_mm), ends


def _facing_pairs(layout: CrystalLayout, columns: Array, radius_mm: float | None) -> Array:
    """(2, LORs): the pairs among `columns` whose LOR crosses the bore."""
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


class _Ssrb:
    """The sum over ring pairs, which are sorted into planes by their mid-points."""

    def __init__(self, crystals: Crystals, ring_limit: int, plane_thickness_mm: float) -> None:
        self._crystals, layout = crystals, crystals.layout
        ring = np.arange(len(layout.ring_z))
        self._pairs = np.argwhere(np.abs(ring[:, None] - ring) <= ring_limit)
        heights = layout.ring_z[self._pairs]
        self.z, self._plane = cluster(heights.mean(axis=1))
        self._rises, self._rise = cluster(np.abs(heights[:, 0] - heights[:, 1]))
        pitch, limit = layout.ring_pitch_mm, crystals.ring_limit
        steepest = layout.ring_z[limit] - layout.ring_z[0] + (pitch if limit == ring[-1] else pitch / 2)
        self._diameter = 2 * float(np.median(layout.distances_mm))
        accepted = 2 * steepest / np.hypot(steepest, self._diameter)  # the range of sin φ at the centre
        self._scale = float(pitch**2 / (plane_thickness_mm * accepted))

    def weigh(self, ends: Array) -> Array:
        """(planes, LORs) float32: the masses of the LORs between (2, LORs) columns."""
        mass = np.zeros((len(self.z), ends.shape[1]), np.float32)
        ring_sums = np.unique(np.stack([self._plane, self._pairs.sum(axis=1)]), axis=1)[1]
        one_for_each_plane = len(ring_sums) == len(self.z) or self._crystals.pair_efficiency is None
        if one_for_each_plane and isinstance(self._factors(ends[:, :1]), SeparableFactors):
            self._add_fused(mass, ends, ring_sums)
        else:
            for start in range(0, ends.shape[1], BLOCK_LORS):
                self._add_by_pair(mass[:, start : start + BLOCK_LORS], ends[:, start : start + BLOCK_LORS])
        return mass

    def _add_by_pair(self, mass: Array, ends: Array) -> None:
        """The sum as it is written, for any efficiency of a pair."""
        lengths, factors = self._lengths(ends), self._factors(ends)
        secant = np.sqrt(1 + (self._rises[:, None] / lengths) ** 2)
        shares = (self._direct(ends, lengths) * (secant if self._crystals.measured else secant**-3)).astype(np.float32)
        near, far = (self._crystals.efficiency.take(columns, axis=1) for columns in ends)
        for (a, b), plane, rise in zip(self._pairs.tolist(), self._plane, self._rise, strict=True):
            mass[plane] += near[a] * far[b] * shares[rise] * factors(a, b)

    def _add_fused(self, mass: Array, ends: Array, ring_sums: Array) -> None:
        """The same sum in one kernel, for `SeparableFactors` and planes that have one a + b each."""
        lengths, factors, efficiency = self._lengths(ends), self._factors(ends), self._crystals.efficiency
        axial = np.ones(len(self._pairs)) if factors.axial is None else factors.axial[tuple(self._pairs.T)]
        order = np.argsort(self._plane, kind="stable")
        native.call(
            "ssrb.ring_pairs",
            np.ascontiguousarray(efficiency.T),
            np.ascontiguousarray(np.where(factors.forward, ends, ends[::-1]), np.uint32),
            np.array([lengths, self._direct(ends, lengths)], np.float32),
            self._rises.astype(np.float32),
            int(self._crystals.measured),
            np.ascontiguousarray(np.column_stack([self._pairs, self._rise, self._plane])[order], np.uint32),
            axial[order].astype(np.float32),
            native.aligned_empty((2 * len(efficiency) + len(self._rises) + len(mass), _TILE_LORS)),
            mass,
        )
        if self._crystals.pair_efficiency:
            for plane, ring_sum in enumerate(ring_sums.tolist()):
                mass[plane] *= factors.in_plane(ring_sum)

    def _factors(self, ends: Array) -> Any:
        if self._crystals.pair_efficiency is None:
            return SeparableFactors(lambda ring_sum: np.ones((), np.float32))
        return self._crystals.pair_efficiency(*(self._crystals.layout.crystal.take(side, axis=1) for side in ends))

    def _lengths(self, ends: Array) -> Array:
        first, second = self._crystals.layout.xy[ends]
        return np.hypot(*(second - first).T)

    def _direct(self, ends: Array, lengths: Array) -> Array:
        """(LORs,): the mass of a pair of crystals of efficiency 1 in one ring."""
        layout, measured = self._crystals.layout, self._crystals.measured
        area = np.full_like(lengths, layout.pitch_mm**2 / self._diameter) if measured else area_of(layout, ends)
        if len(layout.ring_z) == 1:  # a scan in two dimensions, where every LOR lies in the plane
            return area
        return self._scale * area / (self._diameter if measured else lengths)


def holds(lors: LorSensitivity, sample: Chunk, radius_mm: float) -> bool:
    """Whether the events of `sample` with |s| below `radius_mm` lie on the lattice, up to rounding."""
    with np.errstate(invalid="ignore"):
        theta, s, _ = events.lines(np, {name: values[:4096] for name, values in sample.items()})
    tried = np.flatnonzero(np.isfinite(theta) & (np.abs(s) < radius_mm))[:64]
    # Lines are compared by the foot of their perpendicular and their direction, which no choice of sign alters.
    feet, directions = lors.s * np.exp(1j * lors.theta), np.exp(2j * lors.theta)
    hits = [
        (np.abs(feet[np.abs(directions - np.exp(2j * theta[i])) < 1e-4] - s[i] * np.exp(1j * theta[i])) < 0.01).any()
        for i in tried
    ]
    return 2 * sum(hits) >= len(hits)
