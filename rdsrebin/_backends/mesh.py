"""Regular grids over the unit cube, and what lies beyond their edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._types import Array


@dataclass(frozen=True)
class Axis:
    """`size` equally spaced points on [0, 1], with a rule for the points beyond."""

    size: int
    boundary: str
    """"constant" mirrors at the edge; "periodic" wraps; "flip" wraps and reverses the last axis of the mesh."""
    offset: float = 0.5
    """Where the first point lies, in cells. Axes that wrap may have it on the edge, at 0."""

    @property
    def centres(self) -> Array:
        return (np.arange(self.size) + self.offset) / self.size

    def resolve(self, index: Array) -> tuple[Array, Array]:
        """The point that stands for any whole index, and whether the last axis is reversed on the way."""
        laps, inside = np.divmod(index, self.size)
        odd = laps % 2 == 1
        if self.boundary == "constant":
            inside = np.where(odd, self.size - 1 - inside, inside)
        return inside, odd & (self.boundary == "flip")


@dataclass(frozen=True)
class Mesh:
    """A product of axes. A "flip" axis is the last but one, and the last is then "constant"."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    def halved(self, size: float, least: int = 1) -> "Mesh":
        """With its longest axes halved until it has at most `size` points, or no axis is longer than `least`."""
        shape = self.shape
        while math.prod(shape) > size and max(shape) > least:
            shape = tuple(math.ceil(length / 2) if length > 0.7 * max(shape) else length for length in shape)
        return self.resized(shape)

    def resized(self, shape: Sequence[int]) -> "Mesh":
        return Mesh(tuple(replace(axis, size=int(size)) for axis, size in zip(self.axes, shape, strict=True)))
