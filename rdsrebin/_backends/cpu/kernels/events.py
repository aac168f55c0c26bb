"""See `array/events.py`. Each step is a loop over a small block, so that all but the look-ups and the sum vectorise.

A column that the events lack is an empty array. Outcomes are numbered as in `REASONS`; 7 is a prompt, 8 a delayed.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.deposit import within
from rdsrebin._backends.cpu.kernels.lines import LARGEST, PROMPT, ends_of, finite, from_angles, from_endpoints
from rdsrebin._backends.cpu.kernels.sharing import add_staged, add_weighted, locate
from rdsrebin._backends.cpu.kernels.support import array_at, f32, kernel, larger, smaller
from rdsrebin._backends.cpu.kernels.vectors import prefetch_far, widest_vectors
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
_DELAYED, _CENTRED = i32(8), i32(2)


@kernel
def count(
    x1: Array, y1: Array, x2: Array, y2: Array, z1: Array, z2: Array, one: Array, other: Array,
    weights: Array, delayed: Array, rings: Array, first: int,
    crystals: Array, live: Array, limits: Array, folds: int, nearest: int,
    sums: Array, staged: Array, tally: Array, block: int, reals: Array, integers: Array,
) -> None:  # fmt: skip
    """`x1` and `y1` hold θ and s where `x2` is empty. `one` and `other` are rows of `crystals`, in place of both.

    `limits` holds the radius, the z range, the largest ring difference and the margin of a live bin.
    """
    widest_vectors()
    events = max(len(x1), len(one))
    stop = 0
    while stop < events:
        start, stop = stop, min(stop + block, events)
        n = stop - start
        turn, s, z, weight, apart = reals[0, :n], reals[1, :n], reals[2, :n], reals[3, :n], reals[4, :n]
        outcome, cell, layer = integers[0, :n], integers[1, :n], integers[2, :n]
        xa, ya, za = x1[start:stop], y1[start:stop], z1[start:stop]
        xb, yb, zb = x2[start:stop], y2[start:stop], z2[start:stop]
        if len(one):
            xa, ya, za, ring_a = reals[5, :n], reals[6, :n], reals[7, :n], reals[8]
            xb, yb, zb, ring_b = reals[9, :n], reals[10, :n], reals[11, :n], reals[12]
            for end in range(2):
                ends_of((other if end else one)[start:stop], crystals, integers[3], reals[5 + 4 * end :])
            for i in range(n):
                apart[i] = abs(ring_a[i] - ring_b[i])
        numbered = rings[start:stop]
        for i in range(len(numbered)):
            apart[i] = numbered[i]
        if len(xb):
            from_endpoints(xa, ya, xb, yb, turn, s, outcome)
        else:
            from_angles(xa, ya, turn, s, outcome)
        _fetch(x1, stop, n)
        _fetch(one, stop, n)
        _screen(za, zb, weights[start:stop], apart[: n if limits[3] < LARGEST else 0], limits, s, z, weight, outcome)
        _fetch(y1, stop, n)
        _fetch(other, stop, n)
        if len(live):
            _look_up(live, limits, turn, s, z, outcome, cell)
        flags = delayed[start:stop]
        for i in range(len(flags)):
            outcome[i] = _DELAYED if (flags[i] != 0) & (outcome[i] == PROMPT) else outcome[i]
        _tally(outcome, weight, tally)
        _fetch(x2, stop, n)
        if len(sums):
            if folds > 1 or len(delayed):
                _layers(outcome, weight, layer, u32(first + start), u32(folds), i32(len(sums)))
            else:
                for i in range(n):
                    layer[i] = 0
            locate(sums, limits, turn, s, z, cell, nearest)
            _fetch(y2, stop, n)
            if len(staged):
                add_staged(sums, staged, layer, cell, z, turn, s, weight, integers[4])
            else:
                add_weighted(sums, layer, cell, z, turn, s, weight)


@kernel
def _fetch(column: Array, start: int, count: int) -> None:
    """Ask for a column of the next block. The requests are spread between the steps, as few can wait at a time."""
    for i in range(start, min(start + count, len(column)), 16):
        prefetch_far(column, u64(i))


@kernel
def _screen(
    z1: Array, z2: Array, weights: Array, rings: Array, limits: Array, s: Array, z: Array, weight: Array, outcome: Array
) -> None:
    widest_vectors()
    radius, low, high, most_rings = limits[0], limits[1], limits[2], limits[3]
    for i in range(len(s)):
        weight[i] = 1
        outcome[i] = smaller(outcome[i], PROMPT if abs(s[i]) <= radius else i32(3))
    for i in range(len(z1)):
        z[i] = f32(0.5) * (z1[i] + z2[i])
        inside = PROMPT if (z[i] >= low) & (z[i] <= high) else i32(4)
        outcome[i] = smaller(outcome[i], inside if finite(z[i]) else i32(0))
    for i in range(len(weights)):
        weight[i] = weights[i]
        outcome[i] = smaller(outcome[i], PROMPT if finite(weights[i]) & (weights[i] >= 0) else i32(2))
    for i in range(len(rings)):
        outcome[i] = smaller(outcome[i], i32(5) if rings[i] > most_rings else PROMPT)


@kernel
def _look_up(live: Array, limits: Array, turn: Array, s: Array, z: Array, outcome: Array, found: Array) -> None:
    """Drop the events in dead bins, and move those in centred bins. `found` is scratch."""
    widest_vectors()
    flat, margin = array_at(live.ctypes.data, (live.size,), np.uint8), limits[4]
    extent, dead, centred = (limits[0], limits[1], limits[2]), f32(0), f32(0)
    for i in range(len(s)):
        found[i] = _bin(live.shape, extent, z[i], turn[i], s[i], f32(0), f32(0), f32(0))
    for i in range(len(s)):
        found[i] = flat[u32(found[i])]
    for i in range(len(s)):
        kind, used = found[i], f32(1) if outcome[i] == PROMPT else f32(0)
        dead, centred = dead + (used if kind == 0 else f32(0)), centred + (used if kind == _CENTRED else f32(0))
    for i in range(len(s) if dead else 0):
        if found[i] == 0 and outcome[i] == PROMPT:
            outcome[i] = 6
            for corner in range(8):
                dz, du = margin if corner & 1 else -margin, margin if corner & 2 else -margin
                if flat[u32(_bin(live.shape, extent, z[i], turn[i], s[i], dz, du, margin if corner & 4 else -margin))]:
                    outcome[i] = PROMPT
    if centred:
        angles, bins = f32(live.shape[1]), f32(live.shape[2])
        for i in range(len(s)):
            row, column = _row_and_column(angles, bins, extent[0], turn[i], s[i], f32(0), f32(0))
            turn[i] = row * (f32(1) / angles) if found[i] == _CENTRED else turn[i]
            s[i] = (f32(2) * column + f32(1) - bins) * (extent[0] / bins) if found[i] == _CENTRED else s[i]


@kernel
def _bin(shape: Array, extent: Array, z: f32, turn: f32, s: f32, dz: f32, du: f32, dv: f32) -> np.int32:
    slices, angles = f32(shape[0]), f32(shape[1])
    plane = within((z - extent[1]) * (slices / (extent[2] - extent[1])) + dz, slices - f32(1))
    row, column = _row_and_column(angles, f32(shape[2]), extent[0], turn, s, du, dv)
    return i32(i32(plane * angles + row) * i32(shape[2]) + i32(column))


@kernel
def _row_and_column(angles: f32, bins: f32, radius: f32, turn: f32, s: f32, du: f32, dv: f32) -> tuple[f32, f32]:
    row = within(turn * angles + f32(0.5) + du, angles)
    column = within(s * (f32(0.5) * bins / radius) + f32(0.5) * bins + dv, bins - f32(1))
    return (f32(0), bins - f32(1) - column) if row == angles else (row, column)


@kernel
def _tally(outcome: Array, weight: Array, tally: Array) -> None:
    """Count each outcome. Dropped events lose their weight."""
    widest_vectors()
    kept, late, kept_weight, late_weight = f32(0), f32(0), f32(0), f32(0)
    for i in range(len(outcome)):
        own, kind = weight[i], outcome[i]
        prompt, delayed = f32(1) if kind == PROMPT else f32(0), f32(1) if kind == _DELAYED else f32(0)
        weight[i] = own = smaller(larger(own, f32(0)), LARGEST) * (prompt + delayed)  # NaN becomes 0
        kept, kept_weight = kept + prompt, kept_weight + prompt * own
        late, late_weight = late + delayed, late_weight + delayed * own
    tally[0, PROMPT] += kept
    tally[0, _DELAYED] += late
    tally[1, PROMPT] += kept_weight
    tally[1, _DELAYED] += late_weight
    if kept + late < len(outcome):
        for i in range(len(outcome)):
            if outcome[i] < PROMPT:
                tally[0, outcome[i]] += 1


@kernel
def _layers(outcome: Array, weight: Array, layer: Array, first: np.uint32, folds: np.uint32, layers: np.int32) -> None:
    widest_vectors()
    for i in range(len(outcome)):
        mixed = u32(u32(first + u32(i)) * u32(0x9E3779B1))
        mixed = u32(u32(mixed ^ (mixed >> u32(15))) * u32(0x85EBCA6B))
        mixed = u32(u32(mixed ^ (mixed >> u32(15))) * u32(0xC2B2AE35))
        own = i32(folds) if outcome[i] == _DELAYED else i32(u32(u32(mixed >> u32(16)) * folds) >> u32(16))
        layer[i], weight[i] = (own, weight[i]) if own < layers else (i32(0), f32(0))
