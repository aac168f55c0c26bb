"""The box on which a density lives, and the checks of what callers say about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._errors import InputError
from rdsrebin._settings import values
from rdsrebin._types import Array

MOST_AXES = 6


def per_axis(name: str, parser: values.Parser, value: Any, count: int) -> tuple[Any, ...]:
    """`count` parsed values, from as many or from one that stands for all."""
    items = list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else [value] * count
    if len(items) != count:
        raise InputError(f"{name} has {len(items)} entries. Give one, or {count}.")
    return tuple(values.parsed(name, parser, item) for item in items)


def real_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, not {values.shown(value)}.") from None


@dataclass(frozen=True)
class Domain:
    bounds: tuple[tuple[float, float], ...]
    boundary: tuple[str, ...]

    @classmethod
    def of(cls, bounds: Any, boundary: str | Sequence[str]) -> "Domain":
        box = np.atleast_2d(real_array("bounds", bounds))
        if box.ndim != 2 or box.shape[1] != 2 or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
            raise InputError(
                f"bounds must be a finite (low, high) for each axis, low first, not {values.shown(bounds)}."
            )
        if not 1 <= len(box) <= MOST_AXES:
            raise InputError(f"bounds has {len(box)} axes. A density can have 1 to {MOST_AXES}.")
        names = per_axis("boundary", values.choice("constant", "periodic"), boundary, len(box))
        return cls(tuple(map(tuple, box.tolist())), names)

    @property
    def ndim(self) -> int:
        return len(self.bounds)

    @property
    def low(self) -> Array:
        return np.array(self.bounds)[:, 0]

    @property
    def width(self) -> Array:
        return np.array(self.bounds)[:, 1] - self.low

    def mesh(self, shape: Sequence[int]) -> Mesh:
        return Mesh(tuple(map(Axis, shape, self.boundary)))

    def points(self, points: Any, any_shape: bool = True) -> Array:
        """Points as (..., d). In one dimension the last axis may be left out: of any array, or only of a vector."""
        array = real_array("points", points)
        if self.ndim == 1 and (array.ndim < 2 or (any_shape and array.shape[-1] != 1)):
            array = array[..., None]
        if array.shape[-1:] != (self.ndim,):
            axes = f"{self.ndim} axes" if self.ndim > 1 else "one axis"
            raise InputError(
                f"points has the shape {array.shape}, but bounds has {axes}. "
                f"Give N × {self.ndim}, or (low, high) for each column."
            )
        return array

    def along(self, axis: int, coordinates: Array) -> tuple[Array, Array]:
        """Coordinates of one axis in [0, 1], and which of them are inside. A periodic axis wraps."""
        with np.errstate(invalid="ignore"):
            unit = (coordinates - self.low[axis]) / self.width[axis]
            unit = unit - np.floor(unit) if self.boundary[axis] == "periodic" else unit
        inside = (unit >= 0) & (unit <= 1)
        return np.where(inside, unit, 0.0), inside

    def to_unit(self, points: Array) -> tuple[Array, Array]:
        """(n, d) points in the unit cube, and which of them are inside."""
        unit, inside = zip(*(self.along(axis, points[:, axis]) for axis in range(self.ndim)), strict=True)
        return np.stack(unit).T, np.all(inside, axis=0)
