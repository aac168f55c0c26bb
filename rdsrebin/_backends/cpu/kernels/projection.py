"""Kernels of `cpu/projection.py`.

A line is (cell, lane). Lane 4a + 2b + c holds the image with x and y swapped if a, then u negated if b and v negated
if c, where u runs along a row and v across. So lane k ^ 3 is lane k turned by π. A line of running sums holds, for
each cell and lane, the pair (sum before the cell, value of the cell): the sum up to a fraction f of the cell is then
its product with (1, f).
"""

# mypy: disable-error-code="call-arg, var-annotated"
# (an intrinsic is called without its first parameter)

from typing import Any

import numpy as np

from rdsrebin._backends.cpu.kernels.lanes import (
    lanes,
    load_lanes,
    load_pairs,
    pair_sums,
    paired,
    repeat_pair,
    splat,
    store,
)
from rdsrebin._backends.cpu.kernels.support import f32, kernel, larger, smaller
from rdsrebin._backends.cpu.kernels.vectors import widest_vectors
from rdsrebin._backends.cpu.projection import EDGES, GROUP, LANES
from rdsrebin._types import Array

BLOCK = 32
"""Target lines that stay in the second-level cache while every source passes."""


@kernel
def sum_to_edge(sums: Array, offsets: Array, weights: Array, edge: int) -> Any:
    """The running sums of a group of lines at one edge, added up."""
    total = load_pairs(sums, offsets[np.uintp(edge)]) * repeat_pair(weights, 2 * edge)
    for member in range(1, GROUP):
        at = member * EDGES + edge
        total = total + load_pairs(sums, offsets[np.uintp(at)]) * repeat_pair(weights, 2 * at)
    return pair_sums(total)


@kernel
def sweep(
    sums: Array,
    origin: Array,
    step: Array,
    first: Array,
    last: Array,
    start: int,
    stop: int,
    offsets: Array,
    weights: Array,
    targets: Array,
) -> None:
    """Fill target lines `start` to `stop`. `offsets` and `weights` are scratch for a group's edges."""
    for low in range(start, stop, BLOCK):
        sweep_block(sums, origin, step, first, last, low, smaller(low + BLOCK, stop), offsets, weights, targets)


@kernel
def sweep_block(
    sums: Array,
    origin: Array,
    step: Array,
    first: Array,
    last: Array,
    start: int,
    stop: int,
    offsets: Array,
    weights: Array,
    targets: Array,
) -> None:
    cells, end = targets.shape[1], f32(sums.shape[1] - 1)
    for cell in range(start * cells, stop * cells):
        store(targets, cell * LANES, splat(f32(0)))
    for group in range(len(sums) // GROUP):
        lines = sums[group * GROUP]  # Offsets reach on into the group's other lines.
        for stretch in range((cells + EDGES - 2) // (EDGES - 1)):
            for target in range(start, stop):
                low = larger(np.intp(first[target, group]), stretch * (EDGES - 1))
                count = smaller(np.intp(last[target, group]), (stretch + 1) * (EDGES - 1)) - low
                if count <= 0:
                    continue
                for member in range(GROUP):
                    stride = step[target, group * GROUP + member]
                    begin = origin[target, group * GROUP + member] + stride * f32(low)
                    place(begin, stride, end, member * sums.shape[1], member * EDGES, offsets, weights)
                before = sum_to_edge(lines, offsets, weights, 0)
                for cell in range(count):
                    after, at = sum_to_edge(lines, offsets, weights, cell + 1), (target * cells + low + cell) * LANES
                    store(targets, at, load_lanes(targets, at) + (after - before))
                    before = after


@kernel
def place(begin: Any, stride: Any, end: Any, cell: int, at: int, offsets: Array, weights: Array) -> None:
    """Where a stretch's edges fall in a source line that starts at `cell`: the offset, and the pair (1, fraction)."""
    widest_vectors()
    for edge in range(EDGES):
        position = smaller(larger(begin + stride * f32(np.int32(edge)), f32(0)), end)
        whole, k = np.int32(position), np.uintp(at + edge)
        offsets[k] = (whole + np.int32(cell)) * (2 * LANES)
        weights[k + k], weights[k + k + np.uintp(1)] = f32(1), position - f32(whole)


@kernel
def row_share(row: int, size: int) -> Any:
    """The middle row of an odd image lies in both half planes."""
    return f32(0.5) if row == 0 and size % 2 else f32(1)


@kernel
def clear_sums(sums: Array, first_line: int) -> None:
    for cell in range(first_line * sums.shape[1], len(sums) * sums.shape[1]):
        store(sums, cell * 2 * LANES, paired(splat(f32(0)), splat(f32(0))))


@kernel
def sum_rows(image: Array, transposed: Array, margin: Array, sums: Array) -> None:
    """The running sums of the rows with v ≥ 0, each without `margin` pixels at either end."""
    size, nothing = len(image), splat(f32(0))
    clear_sums(sums, len(margin))
    for row in range(len(margin)):
        line, total, share, skip = sums[row], nothing, splat(row_share(row, size)), margin[row]
        up, down = size // 2 + row, size - 1 - size // 2 - row
        a, b, c, d = transposed[up], transposed[down], image[up], image[down]
        for cell in range(skip):
            store(line, cell * 2 * LANES, paired(nothing, nothing))
        for cell in range(skip, size - skip):
            u, t = np.uintp(cell), np.uintp(size - 1 - cell)
            value = share * lanes((a[u], b[u], a[t], b[t], c[u], d[u], c[t], d[t]))
            store(line, cell * 2 * LANES, paired(total, value))
            total = total + value
        for cell in range(size - skip, size + 1):
            store(line, cell * 2 * LANES, paired(total, nothing))


@kernel
def unfold_rows(lines: Array, margin: Array, image: Array, transposed: Array) -> None:
    """Add each lane to the pixel that it stands for, in whichever of the two images has it in a row."""
    size = len(image)
    for row in range(len(lines)):
        line, share = lines[row], row_share(row, size)
        up, down = size // 2 + row, size - 1 - size // 2 - row
        a, b, c, d = transposed[up], transposed[down], image[up], image[down]
        for cell in range(margin[row], size - margin[row]):
            u, t = np.uintp(cell), np.uintp(size - 1 - cell)
            a[u] += share * (line[u, 0] + line[t, 2])
            b[u] += share * (line[u, 1] + line[t, 3])
            c[u] += share * (line[u, 4] + line[t, 6])
            d[u] += share * (line[u, 5] + line[t, 7])


@kernel
def sum_views(views: Array, line_of: Array, lane_of: Array, width: Array, sums: Array) -> None:
    """The running sums of the views, over the width of a pixel. Each fills its own lane, and reversed the opposite."""
    bins = views.shape[1]
    clear_sums(sums, len(width))
    for index in range(len(width)):  # One line at a time, which stays in the cache.
        line, total, scale = sums[index], splat(f32(0)), splat(f32(1 / width[index]))
        clear_sums(sums[: index + 1], index)
        for view in range(len(views)):  # The first half of each cell holds the plain lanes for now.
            lane, values = np.uintp(lane_of[view]), views[view]
            for cell in range(bins if line_of[view] == index else 0):
                line[cell, lane] += values[cell]
                line[cell, lane ^ np.uintp(3)] += values[np.uintp(bins - 1 - cell)]
        for cell in range(bins + 1):
            value = scale * load_lanes(line, cell * 2 * LANES)
            store(line, cell * 2 * LANES, paired(total, value))
            total = total + value


@kernel
def unfold_views(lines: Array, line_of: Array, lane_of: Array, views: Array) -> None:
    """Each view from its two half planes."""
    bins = views.shape[1]
    for view in range(len(views)):
        line, lane, values = lines[line_of[view]], np.uintp(lane_of[view]), views[view]
        for cell in range(bins):
            values[cell] = line[cell, lane] + line[np.uintp(bins - 1 - cell), lane ^ np.uintp(3)]
