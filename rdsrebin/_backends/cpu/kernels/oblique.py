"""Kernels of `cpu/oblique.py`. An image is held as columns (pixels, z), so that every inner loop runs along z."""

from typing import Any

import numpy as np

from rdsrebin._backends.cpu.kernels.support import f32, floor, kernel, larger, smaller, sqrt
from rdsrebin._types import Array

u64 = np.uint64
_TILE = 64


@kernel
def to_columns(planes: Array, columns: Array) -> None:
    for tile in range((planes.shape[1] + _TILE - 1) // _TILE):
        for z in range(len(planes)):
            for pixel in range(u64(tile * _TILE), u64(min((tile + 1) * _TILE, planes.shape[1]))):
                columns[pixel, z] = planes[z, pixel]


@kernel
def from_columns(columns: Array, planes: Array) -> None:
    for tile in range((planes.shape[1] + _TILE - 1) // _TILE):
        for z in range(len(planes)):
            for pixel in range(u64(tile * _TILE), u64(min((tile + 1) * _TILE, planes.shape[1]))):
                planes[z, pixel] = columns[pixel, z]


@kernel
def forward(
    columns: Array, directions: Array, size: int, nudge: float, sums: Array, out: Array, start: int, stop: int
) -> None:
    for view in range(start, stop):
        for slab in range(len(sums)):
            for column in range(sums.shape[1]):
                for z in range(sums.shape[2]):
                    sums[slab, column, z] = 0
        for x in range(size):
            margin = _margin(x, size)
            for y in range(margin, size - margin):
                slab, column, share = _place(directions[0, view], directions[1, view], x, y, size, nudge, sums)
                source, low, high = columns[u64(x * size + y)], sums[slab, column], sums[slab, column + u64(1)]
                for z in range(len(source)):
                    value = source[z]
                    low[z] += share * value
                    high[z] += value - share * value
        for slab in range(len(sums)):
            for z in range(out.shape[2]):
                for j in range(out.shape[3]):
                    out[view, slab, z, j] = sums[slab, j + 2, z]


@kernel
def adjoint(
    columns: Array, directions: Array, size: int, nudge: float, sums: Array, values: Array, start: int, stop: int
) -> None:
    for slab in range(len(sums)):
        for column in range(sums.shape[1]):
            for z in range(sums.shape[2]):
                sums[slab, column, z] = 0
    for view in range(start, stop):
        for slab in range(len(sums)):
            for j in range(values.shape[3]):
                for z in range(values.shape[2]):
                    sums[slab, j + 2, z] = values[view, slab, z, j]
        for x in range(size):
            margin = _margin(x, size)
            for y in range(margin, size - margin):
                slab, column, share = _place(directions[0, view], directions[1, view], x, y, size, nudge, sums)
                target, low, high = columns[u64(x * size + y)], sums[slab, column], sums[slab, column + u64(1)]
                for z in range(len(target)):
                    target[z] += high[z] + share * (low[z] - high[z])


@kernel
def _margin(x: int, size: int) -> int:
    """The pixels at each end of a row that lie outside the inscribed disc."""
    middle = 0.5 * (size - 1)
    return -int(floor(sqrt(0.25 * size * size - (x - middle) ** 2) - middle))


@kernel
def _place(cos: f32, sin: f32, x: int, y: int, size: int, nudge: float, sums: Array) -> tuple[Any, Any, Any]:
    """A pixel's slab, the first of its two columns in `sums`, and its share in that one."""
    u, v, width = f32(x) - f32(0.5 * (size - 1)), f32(y) - f32(0.5 * (size - 1)), larger(abs(cos), abs(sin))
    slabs, columns = f32(sums.shape[0]), f32(sums.shape[1])
    left = smaller(larger(u * cos + v * sin + f32(0.5) * (columns - width), f32(0)), columns - f32(2))
    slab = smaller((v * cos - u * sin) * (slabs / f32(size)) + (f32(0.5) * slabs + f32(nudge)), slabs - f32(1))
    column = np.int32(left)
    return u64(np.int32(slab)), u64(column), smaller((f32(column) + f32(1) - left) / width, f32(1))
