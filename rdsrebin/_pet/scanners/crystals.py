"""A scanner's crystals: how they fall into rings and into columns along the axis, and how well pairs of them detect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._types import Array

SAME_PLACE_MM = 0.01
"""Coordinates that differ by less are one, written with different rounding."""

_OVERLAP = 0.45
"""Two crystals that are nearer than this share of the usual pitch cannot both have a face of their own."""

MOST_COLUMNS = 8192
FURTHEST_MM = 1e5
"""No crystal lies further from the origin; a larger number is a misread one."""


@dataclass(frozen=True, eq=False)
class CrystalLayout:
    """Crystals indexed by (ring, column). A ring shares one z, a column one (x, y)."""

    crystal: Array
    """(rings, columns): the crystal's row in the table, or −1 where there is none."""
    ring_z: Array
    """(rings,) in mm, ascending."""
    xy: Array
    """(columns, 2) in mm."""
    face: Array
    """(columns, 2): the vector from one side of a crystal to the other in the transaxial plane, in mm."""
    share: Array
    """(rings, columns): the part of its face's photons that a crystal gets. Two listed in one place get half each."""

    @property
    def pitch_mm(self) -> float:
        """The usual transaxial distance between neighbours."""
        return float(np.median(np.hypot(*self.face.T)))

    @property
    def ring_pitch_mm(self) -> float:
        """The usual axial distance between neighbours in a column. One ring counts as a crystal's width thick."""
        columns, rings = np.nonzero(self.crystal.T >= 0)
        steps = np.diff(self.ring_z[rings])[np.diff(columns) == 0]
        return float(np.median(steps)) if len(steps) else self.pitch_mm

    @property
    def distances_mm(self) -> Array:
        """(columns,): how far each is from the axis."""
        return np.hypot(*self.xy.T)

    def nearest_ring(self, z_mm: Array) -> Array:
        return np.searchsorted((self.ring_z[1:] + self.ring_z[:-1]) / 2, z_mm)


PairEfficiency: TypeAlias = Callable[[Array, Array], Callable[[int, int], Array]]
"""The part of a pair's efficiency that is not the product of its crystals'.

It is given the crystals at the two ends of some LORs, each (rings, LORs), and returns the function from the rings of
the two ends to the (LORs,) factors. The two steps let it do once whatever all ring pairs share. If that function is a
`SeparableFactors`, the sum over ring pairs is several times faster.
"""


@dataclass(frozen=True, eq=False)
class SeparableFactors:
    """Factors of the form `in_plane(a + b) × axial[a, b]` for the LORs from ring a to ring b."""

    in_plane: Callable[[int], Array]
    """From the sum of the two rings to (LORs,) factors."""
    axial: Array | None = None
    """(rings, rings). None stands for all 1."""
    forward: Array | bool = True
    """(LORs,): False where `axial` lists the two ends the other way round."""

    def __call__(self, a: int, b: int) -> Array:
        axial = 1 if self.axial is None else np.where(self.forward, self.axial[a, b], self.axial[b, a])
        return self.in_plane(a + b) * axial


@dataclass(frozen=True, eq=False)
class Crystals:
    """All that the sensitivity of a LOR depends on."""

    name: str
    """The scanner's, for messages."""
    layout: CrystalLayout
    efficiency: Array
    """(rings, columns) float32: 0 where there is no working crystal."""
    pair_efficiency: PairEfficiency | None
    measured: bool
    """The efficiencies relate counts to line integrals, geometry included."""
    ring_limit: int
    """The largest ring difference that the scanner records."""


def cluster(values: Array) -> tuple[Array, Array]:
    """The distinct values in ascending order, up to rounding, and the index among them of each of `values`."""
    distinct, index = np.unique(values, return_inverse=True)
    starts = np.diff(distinct, prepend=-np.inf) > SAME_PLACE_MM
    group = np.cumsum(starts) - 1
    return np.bincount(group, distinct) / np.bincount(group), group[index]


def lay_out(name: str, centres: Array) -> CrystalLayout:
    """The layout of (crystals, 3) centres in mm. `name` is for messages."""
    ring_z, ring = cluster(centres[:, 2])
    across, down = cluster(centres[:, 0])[1], cluster(centres[:, 1])[1]
    _, member, column = np.unique(across * len(centres) + down, return_index=True, return_inverse=True)
    if not 4 <= len(member) <= MOST_COLUMNS or len(ring_z) * len(member) > 64 * len(centres):
        raise InputError(
            f"{name}: the crystals have {len(member):,} different (x, y) and {len(ring_z):,} different z, so they form "
            "no rings round the z axis. Check the order of the axes, or convert the events and fit them with a map."
        )
    crystal = np.full((len(ring_z), len(member)), -1, np.int32)
    crystal[ring, column] = np.arange(len(centres))
    xy = centres[member, :2].astype(np.float64)
    faces, present = _faces(xy), (crystal >= 0).astype(float)
    place = _places(xy, np.hypot(*faces.T))
    if len(twins := np.bincount(place)) < len(place):
        faces = _faces(np.stack([np.bincount(place, along) / twins for along in xy.T], axis=1))[place]
    occupants = np.zeros_like(present)
    np.add.at(occupants.T, place, present.T)
    return CrystalLayout(crystal, ring_z, xy, faces, present / np.maximum(occupants[:, place], 1))


def _places(xy: Array, widths: Array) -> Array:
    """A number for each column, which twins share. Tables that close a ring with an overlap have such twins."""
    points, place = xy @ (1, 1j), np.arange(len(xy))
    for column in np.flatnonzero(widths < _OVERLAP * np.median(widths)):
        pair = np.argsort(np.abs(points - points[column]))[:2]
        distances = np.sort(np.abs(points - points[pair, None]))
        if distances[:, 2].min() > 1.15 * distances[0, 1]:  # else it is one of a row of finer crystals
            place[column] = pair.min()
    return np.unique(place, return_inverse=True)[1]


def _faces(xy: Array) -> Array:
    """Each crystal's face, taken from its neighbours, since tables state directions unreliably or not at all."""
    points, faces = xy @ (1, 1j), []
    for start in range(0, len(points), 128):
        centres = points[start : start + 128, None]
        steps = points - centres
        steps = np.take_along_axis(steps, np.argsort(steps.real**2 + steps.imag**2)[:, 1:25], axis=1)
        lengths, ratios, row = np.abs(steps), steps[:, None] * (1 / steps)[..., None], np.arange(len(steps))
        # A neighbour straight inwards or outwards is in another layer. One in no row of three is across a corner.
        other_layer = np.abs((steps * centres.conj()).real) > 0.85 * lengths * np.abs(centres)
        in_row = ((np.abs(ratios.real - 0.5) - 1.5) ** 2 + ratios.imag**2).min(axis=2) < 0.03**2  # near 2 or −1
        step = steps[row, np.argmin(lengths * np.where(other_layer, 8, 1) * np.where(in_row, 1, 1.9), axis=1)]
        opposite = steps[row, np.argmin(np.abs(steps + step[:, None]), axis=1)]
        faces.append(np.where(np.abs(step + opposite) < 0.25 * np.abs(step), (step - opposite) / 2, step))
    return np.concatenate(faces).view(float).reshape(-1, 2)
