"""Bodies in three dimensions: their activity and their attenuation, both uniform within each voxel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.voxels import voxel_edges
from rdsrebin._types import Array

AIR, LUNG, WATER, BONE = 0.0, 0.0029, 0.0096, 0.0145
"""µ at 511 keV, in 1/mm."""


@dataclass(frozen=True)
class Solid:
    """An ellipsoid, or an elliptic cylinder along z. It replaces whatever was there before."""

    name: str
    centre_mm: tuple[float, float, float]
    half_axes_mm: tuple[float, float, float]
    activity: float
    mu_per_mm: float = WATER
    cylinder: bool = False

    def holds(self, x: Array, y: Array, z: Array, margin_mm: float = 0) -> Array:
        """Whether points lie within it, grown by a margin; the arguments broadcast."""
        u, v, w = (
            ((values - centre) / (half + margin_mm)) ** 2
            for values, centre, half in zip((x, y, z), self.centre_mm, self.half_axes_mm, strict=True)
        )
        return (u + v < 1) & (w < 1) if self.cylinder else u + v + w < 1

    def placed(self, scale: float, shift_mm: Sequence[float] = (0, 0, 0)) -> "Solid":
        """Scaled about the origin, then moved."""
        (x, y, z), (a, b, c) = np.multiply(self.centre_mm, scale) + shift_mm, np.multiply(self.half_axes_mm, scale)
        return replace(self, centre_mm=(x, y, z), half_axes_mm=(a, b, c))


@dataclass(frozen=True, eq=False)
class Body:
    """Two volumes whose axes ascend along x, y and z."""

    activity: Volume
    mu_map: Volume | None = None
    """In 1/mm. None for a source in air."""
    solids: tuple[Solid, ...] = ()
    """What it was painted from, if anything."""

    @cached_property
    def reach_mm(self) -> float:
        """How far the activity reaches from the axis."""
        x, y = (np.maximum(abs(edges[:-1]), abs(edges[1:])) for edges in voxel_edges(self.activity)[:2])
        return float(np.hypot(x[:, None], y)[self.activity.values.any(axis=2)].max())


def paint(solids: Sequence[Solid], voxel_mm: float) -> Body:
    """Each voxel takes the values of the last solid that holds its centre. Voxels' faces meet at the origin."""
    spans = np.array([np.add(s.centre_mm, np.outer((-1, 1), s.half_axes_mm)) for s in solids]) / voxel_mm
    starts, stops = np.floor(spans[:, 0]).astype(int), np.ceil(spans[:, 1]).astype(int)
    first = starts.min(axis=0) - 1
    activity, mu = np.zeros((2, *(stops.max(axis=0) + 1 - first)), np.float32)
    for solid, start, stop in zip(solids, starts, stops, strict=True):
        box = tuple(map(slice, start - first, stop - first))
        x, y, z = np.ix_(*((np.arange(a, b) + 0.5) * voxel_mm for a, b in zip(start, stop, strict=True)))
        inside = solid.holds(x, y, z)
        activity[box][inside], mu[box][inside] = solid.activity, solid.mu_per_mm
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = (first + 0.5) * voxel_mm
    return Body(Volume(activity, affine), Volume(mu, affine) if mu.any() else None, tuple(solids))


@dataclass(frozen=True)
class Anatomy:
    """A body at its natural size, and the built-in scanner that suits it."""

    solids: tuple[Solid, ...]
    voxel_mm: float
    scanner: str = "clinical"

    def scale_within(self, radius_mm: float) -> float:
        """1, or less if it must shrink to fit a field of view."""
        turn = np.exp(2j * np.pi * np.arange(360) / 360)
        reach = max(
            np.hypot(
                s.centre_mm[0] + s.half_axes_mm[0] * turn.real, s.centre_mm[1] + s.half_axes_mm[1] * turn.imag
            ).max()
            for s in self.solids
        )
        return min(1.0, radius_mm / (float(reach) + 2 * self.voxel_mm))

    def body(self, scale: float = 1, shift_mm: Sequence[float] = (0, 0, 0)) -> Body:
        return paint([solid.placed(scale, shift_mm) for solid in self.solids], scale * self.voxel_mm)


def _ball(name: str, x: float, y: float, z: float, diameter: float, activity: float, mu: float = WATER) -> Solid:
    return Solid(name, (x, y, z), (diameter / 2, diameter / 2, diameter / 2), activity, mu)


def _rod(name: str, x: float, y: float, a: float, b: float, half: float, activity: float, mu: float = WATER) -> Solid:
    return Solid(name, (x, y, 0), (a, b, half), activity, mu, cylinder=True)


_THORAX = (
    _rod("tissue", 0, 0, 168, 116, 190, 1),
    Solid("lung", (-78, 4, 52), (56, 72, 105), 0.3, LUNG),
    Solid("lung", (84, 4, 58), (50, 68, 100), 0.3, LUNG),
    Solid("liver", (-58, 6, -92), (88, 74, 58), 2.2),
    Solid("heart", (24, 30, 4), (44, 38, 46), 5),
    Solid("blood", (24, 30, 4), (31, 25, 33), 1.3),
    _rod("spine", 0, -82, 18, 18, 190, 1.4, BONE),
    _rod("sternum", 0, 100, 16, 6, 90, 1.2, BONE),
    _ball("cold", 80, -18, -80, 52, 0),
    _ball("lesion", -92, 22, 66, 18, 5),
    _ball("lesion", -72, -8, -84, 22, 7),
    _ball("lesion", 136, -30, -32, 16, 5),
    _ball("lesion", 0, -82, 38, 14, 7, BONE),
)
_ABDOMEN = (
    _rod("tissue", 12, -30, 196, 140, 210, 1),
    _rod("arm", -226, -40, 38, 44, 210, 0.7),
    _rod("arm", 244, -40, 38, 44, 210, 0.7),
    _rod("humerus", -226, -40, 11, 11, 210, 0.5, BONE),
    _rod("humerus", 244, -40, 11, 11, 210, 0.5, BONE),
    Solid("liver", (-66, -12, 84), (96, 84, 70), 2.4),
    Solid("kidney", (-62, -92, -14), (28, 22, 52), 5),
    Solid("kidney", (88, -92, 2), (28, 22, 52), 5),
    _ball("bladder", 12, 20, -160, 72, 20),
    _rod("spine", 12, -116, 21, 21, 210, 1.4, BONE),
    Solid("gas", (96, 42, 40), (34, 22, 28), 0, AIR),
    _ball("cold", -18, 20, -44, 60, 0),
    _ball("lesion", -96, 4, 78, 24, 8),
    _ball("lesion", 150, -6, -48, 20, 6),
    _ball("lesion", 40, -56, 24, 15, 6),
)
_SPHERES = (
    _rod("tissue", 0, 0, 148, 110, 90, 1),
    _rod("lung", 0, 0, 25, 25, 90, 0, LUNG),
    *(
        _ball("lesion" if size < 25 else "cold", 57 * np.cos(turn), 57 * np.sin(turn), 20, size, 4 * (size < 25))
        for size, turn in zip((10, 13, 17, 22, 28, 37), np.arange(6) * np.pi / 3, strict=True)
    ),
)
_BRAIN = (
    Solid("neck", (0, -14, -96), (52, 56, 50), 0.6, cylinder=True),
    Solid("scalp", (0, 0, 0), (78, 98, 80), 0.6),
    Solid("skull", (0, 0, 0), (74, 94, 76), 0.1, BONE),
    Solid("cortex", (0, 0, 0), (68, 88, 70), 4),
    Solid("tissue", (-31, 0, 4), (26, 72, 52), 1),
    Solid("tissue", (31, 0, 4), (26, 72, 52), 1),
    Solid("cold", (-13, 2, 14), (7, 30, 10), 0),
    Solid("cold", (13, 2, 14), (7, 30, 10), 0),
    Solid("putamen", (-28, 14, -6), (6, 16, 10), 5),
    Solid("putamen", (28, 14, -6), (6, 16, 10), 5),
    Solid("sinus", (0, 72, -34), (13, 10, 10), 0, AIR),
    _ball("lesion", 36, -34, 20, 12, 6),
    _ball("lesion", -34, 42, 20, 8, 6),
)
_MOUSE = (
    Solid("tissue", (0, 0, -6), (13, 11, 34), 1),
    Solid("head", (0, 1, 29), (8, 7, 12), 1),
    Solid("brain", (0, 3, 29), (4.5, 3, 6), 3.5),
    Solid("lung", (-5, 1, 11), (3.4, 4.5, 6), 0.4, LUNG),
    Solid("lung", (5, 1, 11), (3.4, 4.5, 6), 0.4, LUNG),
    _ball("heart", 1, -3, 10, 7, 7),
    _ball("blood", 1, -3, 10, 3.6, 1.2),
    Solid("spine", (0, 8, -6), (1.2, 1.2, 20), 1.5, BONE, cylinder=True),
    Solid("kidney", (-6, 4, -12), (2.6, 2.4, 4.5), 5),
    Solid("kidney", (6, 4, -9), (2.6, 2.4, 4.5), 5),
    _ball("bladder", 0, -3, -29, 6, 20),
    _ball("lesion", -13, -5, -2, 9, 5),
    _ball("cold", -13, -5, -2, 4, 0),
    _ball("lesion", 7, -5, -18, 2.6, 7),
)
_WHOLE_BODY = (
    Solid("tissue", (0, 0, -190), (168, 116, 150), 1, cylinder=True),
    Solid("leg", (-82, 0, -450), (74, 78, 110), 0.7, cylinder=True),
    Solid("leg", (82, 0, -450), (74, 78, 110), 0.7, cylinder=True),
    Solid("spine", (0, -82, -190), (18, 18, 150), 1.4, BONE, cylinder=True),
    *(solid.placed(1, (0, 0, 60)) for solid in _THORAX),
    *(solid.placed(1, (0, 0, 390)) for solid in _BRAIN),
    Solid("kidney", (-64, -50, -150), (28, 22, 52), 5),
    Solid("kidney", (70, -50, -135), (28, 22, 52), 5),
    _ball("bladder", 0, 36, -290, 64, 15),
    _ball("lesion", 112, 30, -220, 20, 6),
)
_POINTS = tuple(
    _ball("point", x, y, z, 2, 1, AIR) for x, y, z in ((0, 0, 0), (100, 0, 30), (0, -200, -44), (-120, 90, 76))
)

BODIES = {
    "thorax": Anatomy(_THORAX, 2),
    "abdomen": Anatomy(_ABDOMEN, 2.5),
    "spheres": Anatomy(_SPHERES, 1.5),
    "whole-body": Anatomy(_WHOLE_BODY, 3, "long"),
    "brain": Anatomy(_BRAIN, 1.25, "head"),
    "mouse": Anatomy(_MOUSE, 0.25, "preclinical"),
    "water-cylinder": Anatomy((_rod("tissue", 0, 0, 100, 100, 100, 1),), 2),
    "points": Anatomy(_POINTS, 1),
}
