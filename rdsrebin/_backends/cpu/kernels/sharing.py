"""The last step of `events.count`: each event is shared between the nodes around it. See `cpu/events.py`.

`sums` is float64 (layers, z, θ, s), with a z of length 1 in 2D. `staged` is flat int32, with two values for each node:
what is owed to it, and to the node in the next row. So the four corners of a cell lie side by side.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.deposit import between_nodes
from rdsrebin._backends.cpu.kernels.support import array_at, f32, floor, kernel
from rdsrebin._backends.cpu.kernels.vectors import add_four, prefetch, widest_vectors
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
_WHOLE = 1 << 20
"""One event in `staged`. An int32 turns negative at 2,048 events, and is then moved to `sums`."""
BATCH = 8
_AHEAD = 24
_CACHED = 1 << 18
"""Beyond this length of `staged`, it pays to ask for cells ahead."""
_ON_A_PLANE = f32(2**-13)
"""A smaller share of a plane is rounding. The mid-points of rings lie on planes, and then need half the additions."""


@kernel
def locate(sums: Array, limits: Array, turn: Array, s: Array, z: Array, cell: Array, nearest: int) -> None:
    """The lowest corner of each event's cell. `z`, `turn` and `s` become the shares of the upper corners."""
    widest_vectors()
    slices, angles, bins = f32(sums.shape[1] - 2), f32(sums.shape[2] - 2), f32(sums.shape[3] - 2)
    per_mm, row_length, plane_size = f32(0.5) * bins / limits[0], i32(sums.shape[3]), i32(sums.shape[2] * sums.shape[3])
    for i in range(len(s)):
        row, turn[i] = between_nodes(turn[i] * angles + f32(1), angles, nearest)
        column, s[i] = between_nodes(s[i] * per_mm + f32(0.5) * (bins + f32(1)), bins, nearest)
        cell[i] = i32(row * row_length + column)
    if slices > 0:
        low, per_mm = limits[1], slices / (limits[2] - limits[1])
        for i in range(len(s)):
            plane, z[i] = between_nodes((z[i] - low) * per_mm + f32(0.5), slices, nearest)
            cell[i] = i32(cell[i] + plane * plane_size)


@kernel
def add_weighted(sums: Array, layer: Array, cell: Array, up: Array, down: Array, right: Array, weight: Array) -> None:
    flat, row = array_at(sums.ctypes.data, (sums.size,), np.float64), u64(sums.shape[3])
    plane = u64(sums.shape[2]) * row
    volume = u64(sums.shape[1]) * plane
    for side in range(1 if plane == volume else 2):
        for i in range(len(cell)):
            at = u64(u32(layer[i])) * volume + u64(u32(cell[i])) + u64(side) * plane
            amount = weight[i] if plane == volume else weight[i] * (up[i] if side else f32(1) - up[i])
            for place, share in ((at, amount * (f32(1) - down[i])), (at + row, amount * down[i])):
                flat[place] += share * (f32(1) - right[i])
                flat[place + u64(1)] += share * right[i]


@kernel
def add_staged(
    sums: Array, staged: Array, layer: Array, cell: Array, up: Array, down: Array, right: Array, weight: Array,
    shares: Array,
) -> None:  # fmt: skip
    """For weights of 0 or 1. `shares` is scratch. It and `cell` need room for `BATCH` + `_AHEAD` further events."""
    widest_vectors()
    plane = i32(sums.shape[2] * sums.shape[3])
    volume, n = i32(sums.shape[1] * plane), len(cell)
    for i in range(n):
        cell[i] = i32(i32(layer[i] * volume) + cell[i])
        weight[i] *= f32(_WHOLE)
    for i in range(4 * n, 4 * (n + BATCH)):
        shares[u64(i)] = 0
    upper = f32(0)
    if plane != volume:
        for i in range(n):
            cell[i] = i32(cell[i] + (plane if up[i] > f32(1) - _ON_A_PLANE else i32(0)))
            between = (up[i] >= _ON_A_PLANE) & (up[i] <= f32(1) - _ON_A_PLANE)
            up[i] = floor(up[i] * weight[i] + f32(0.5)) if between else f32(0)
            weight[i] -= up[i]
            upper += up[i]
    for side in range(2 if upper else 1):
        _share(up if side else weight, down, right, shares)
        _add_cells(sums, staged, u64(side * plane), cell, shares)


@kernel
def _share(amount: Array, down: Array, right: Array, shares: Array) -> None:
    """Split whole amounts into four whole parts, in the order of `staged`."""
    widest_vectors()
    for i in range(len(amount)):
        lower = floor(amount[i] * down[i] + f32(0.5))
        upper = amount[i] - lower
        upper_right, lower_right = i32(upper * right[i] + f32(0.5)), i32(lower * right[i] + f32(0.5))
        shares[4 * i], shares[4 * i + 1] = i32(i32(upper) - upper_right), i32(i32(lower) - lower_right)
        shares[4 * i + 2], shares[4 * i + 3] = upper_right, lower_right


@kernel
def _add_cells(sums: Array, staged: Array, offset: np.uint64, cell: Array, shares: Array) -> None:
    pairs = array_at(staged.ctypes.data + u64(8) * offset, (len(staged),), np.int32)
    cells = array_at(cell.ctypes.data, (len(cell),), np.uint32)
    for i in range(len(cell), len(cell) + BATCH):
        cells[u64(i)] = 0
    for batch in range((len(cell) + BATCH - 1) // BATCH):
        first, full = u64(BATCH * batch), i32(0)
        if len(staged) > _CACHED:
            for k in range(BATCH):
                prefetch(pairs, u64(2) * cells[first + u64(k + _AHEAD)])
        # Where the processor may not run a load ahead of a store, it pays to have the addresses at hand.
        places = (
            cells[first], cells[first + u64(1)], cells[first + u64(2)], cells[first + u64(3)],
            cells[first + u64(4)], cells[first + u64(5)], cells[first + u64(6)], cells[first + u64(7)],
        )  # fmt: skip
        for k in range(BATCH):
            full |= add_four(pairs, u64(2) * places[k], shares, u64(4) * (first + u64(k)))
        if full:
            for k in range(BATCH):
                _empty_cell(sums, staged, offset + cells[first + u64(k)])


@kernel
def _empty_cell(sums: Array, staged: Array, cell: np.uint64) -> None:
    flat = array_at(sums.ctypes.data, (sums.size,), np.float64)
    for corner in range(4):
        at = u64(2) * cell + u64(corner)
        if staged[at] < 0:
            flat[cell + u64((corner & 1) * sums.shape[3] + (corner >> 1))] += u32(staged[at]) * (1 / _WHOLE)
            staged[at] = 0


@kernel
def collect(sums: Array, staged: Array, row: int, first: int, total: Array) -> None:
    """Add all that the nodes of one plane hold, from `first` on. The arrays are flat, and the sum is exact."""
    start = u64(first)
    for i in range(len(total)):
        total[i] += sums[start + u64(i)] + staged[u64(2) * (start + u64(i))] * (1 / _WHOLE)
    for i in range(len(total) - row):
        total[u64(i + row)] += staged[u64(2) * (start + u64(i)) + u64(1)] * (1 / _WHOLE)
