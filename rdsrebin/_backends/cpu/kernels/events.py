"""See `array/events.py`. Each step is a loop over a small block, so that all but the look-up and the sum vectorise.

A column that the events lack is an empty array. Outcomes are numbered as in `REASONS`; 7 is a prompt, 8 a delayed.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import array_at, f32, floor, kernel, larger, share_out, smaller, sqrt
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
_PROMPT, _DELAYED, _CENTRED = i32(7), i32(8), i32(2)
_LARGEST = f32(3e38)


@kernel
def count(
    x1: Array, y1: Array, x2: Array, y2: Array, z1: Array, z2: Array, weights: Array, delayed: Array, rings: Array,
    live: Array, limits: Array, sums: Array, tally: Array, first: int, folds: int, nearest: int,
    reals: Array, integers: Array,
) -> None:  # fmt: skip
    """`x1` and `y1` hold θ and s where `x2` is empty. `sums` is (layers, z, θ, s), with a z of length 1 in 2D.

    `limits` holds the radius, the z range, the largest ring difference and the margin of a live bin.
    """
    block = max(reals.shape[1], 1)
    for start in range(0, len(x1), block):
        stop = min(start + block, len(x1))
        n = stop - start
        turn, s, z, weight, outcome = reals[0, :n], reals[1, :n], reals[2, :n], reals[3, :n], integers[0, :n]
        if len(x2):
            _from_endpoints(x1[start:stop], y1[start:stop], x2[start:stop], y2[start:stop], turn, s, outcome)
        else:
            _from_angles(x1[start:stop], y1[start:stop], turn, s, outcome)
        _screen(z1[start:stop], z2[start:stop], weights[start:stop], rings[start:stop], limits, s, z, weight, outcome)
        if len(live):
            _look_up(live, limits, turn, s, z, outcome, integers[1, :n])
        flags = delayed[start:stop]
        for i in range(len(flags)):
            outcome[i] = _DELAYED if (flags[i] != 0) & (outcome[i] == _PROMPT) else outcome[i]
        _tally(outcome, weight, tally)
        if len(sums):
            layer, cell = integers[2, :n], integers[1, :n]
            if folds > 1 or len(delayed):
                _layers(outcome, weight, layer, u32(first + start), u32(folds), i32(len(sums)))
            _locate(sums, limits, turn, s, z, cell, nearest)
            _add(sums, layer, cell, z, turn, s, weight)


@kernel
def _finite(value: f32) -> bool:
    return abs(value) < _LARGEST


@kernel
def _from_endpoints(x1: Array, y1: Array, x2: Array, y2: Array, turn: Array, s: Array, outcome: Array) -> None:
    """θ / π and s. The normal (cos θ, sin θ) is the one of the two that points up."""
    for i in range(len(x1)):
        cos, sin = y2[i] - y1[i], x1[i] - x2[i]
        sign = f32(-1) if (sin < 0) | ((sin == 0) & (cos < 0)) else f32(1)
        cos, sin = sign * cos, sign * sin
        length = sqrt(cos * cos + sin * sin)
        s[i] = (x1[i] * cos + y1[i] * sin) / length
        t = smaller(abs(cos), sin) / (larger(abs(cos), sin) + length)  # the tangent of half the angle to an axis
        t2 = t * t
        angle = t * (f32(0.63661821) + t2 * (f32(-0.21208273) + t2 * (f32(0.12463452) - t2 * f32(0.06855233))))
        angle = f32(0.5) - angle if sin > abs(cos) else angle
        turn[i] = f32(1) - angle if cos < 0 else angle
        outcome[i] = (_PROMPT if length > 0 else i32(1)) if _finite(length) else i32(0)


@kernel
def _from_angles(theta: Array, distance: Array, turn: Array, s: Array, outcome: Array) -> None:
    for i in range(len(theta)):
        turns = np.float64(theta[i]) * (1 / np.pi)
        whole = floor(turns)
        turn[i] = turns - whole
        s[i] = distance[i] if whole == 2 * floor(0.5 * whole) else -distance[i]
        outcome[i] = _PROMPT if _finite(theta[i]) & _finite(distance[i]) else i32(0)


@kernel
def _screen(
    z1: Array, z2: Array, weights: Array, rings: Array, limits: Array, s: Array, z: Array, weight: Array, outcome: Array
) -> None:
    radius, low, high, most_rings = limits[0], limits[1], limits[2], limits[3]
    for i in range(len(s)):
        weight[i] = 1
        outcome[i] = smaller(outcome[i], _PROMPT if abs(s[i]) <= radius else i32(3))
    for i in range(len(z1)):
        z[i] = f32(0.5) * (z1[i] + z2[i])
        inside = _PROMPT if (z[i] >= low) & (z[i] <= high) else i32(4)
        outcome[i] = smaller(outcome[i], inside if _finite(z[i]) else i32(0))
    for i in range(len(weights)):
        weight[i] = weights[i]
        outcome[i] = smaller(outcome[i], _PROMPT if _finite(weights[i]) & (weights[i] >= 0) else i32(2))
    for i in range(len(rings)):
        outcome[i] = smaller(outcome[i], i32(5) if f32(rings[i]) > most_rings else _PROMPT)


@kernel
def _look_up(live: Array, limits: Array, turn: Array, s: Array, z: Array, outcome: Array, found: Array) -> None:
    """Drop the events in dead bins, and move those in centred bins. `found` is scratch."""
    flat, margin = array_at(live.ctypes.data, (live.size,), np.uint8), limits[4]
    extent, kinds = (limits[0], limits[1], limits[2]), i32(0)
    for i in range(len(s)):
        found[i] = _bin(live.shape, extent, z[i], turn[i], s[i], f32(0), f32(0), f32(0))
    for i in range(len(s)):
        found[i] = flat[u32(found[i])]
        kinds |= found[i]
        if found[i] == 0 and outcome[i] == _PROMPT:
            outcome[i] = 6
            for corner in range(8):
                dz, du = margin if corner & 1 else -margin, margin if corner & 2 else -margin
                if flat[u32(_bin(live.shape, extent, z[i], turn[i], s[i], dz, du, margin if corner & 4 else -margin))]:
                    outcome[i] = _PROMPT
    if kinds & _CENTRED:
        angles, bins = f32(live.shape[1]), f32(live.shape[2])
        for i in range(len(s)):
            row, column = _row_and_column(angles, bins, extent[0], turn[i], s[i], f32(0), f32(0))
            turn[i] = row * (f32(1) / angles) if found[i] == _CENTRED else turn[i]
            s[i] = (f32(2) * column + f32(1) - bins) * (extent[0] / bins) if found[i] == _CENTRED else s[i]


@kernel
def _bin(shape: Array, extent: Array, z: f32, turn: f32, s: f32, dz: f32, du: f32, dv: f32) -> np.int32:
    slices, angles = f32(shape[0]), f32(shape[1])
    plane = _within((z - extent[1]) * (slices / (extent[2] - extent[1])) + dz, slices - f32(1))
    row, column = _row_and_column(angles, f32(shape[2]), extent[0], turn, s, du, dv)
    return i32(i32(plane * angles + row) * i32(shape[2]) + i32(column))


@kernel
def _row_and_column(angles: f32, bins: f32, radius: f32, turn: f32, s: f32, du: f32, dv: f32) -> tuple[f32, f32]:
    row = _within(turn * angles + f32(0.5) + du, angles)
    column = _within(s * (f32(0.5) * bins / radius) + f32(0.5) * bins + dv, bins - f32(1))
    return (f32(0), bins - f32(1) - column) if row == angles else (row, column)


@kernel
def _within(position: f32, last: f32) -> f32:
    """The whole part of a position, kept in [0, last]. NaN gives 0."""
    return smaller(larger(floor(position), f32(0)), last)


@kernel
def _tally(outcome: Array, weight: Array, tally: Array) -> None:
    """Count each outcome. Dropped events lose their weight."""
    kept, late, kept_weight, late_weight = f32(0), f32(0), f32(0), f32(0)
    for i in range(len(outcome)):
        own, kind = weight[i], outcome[i]
        prompt, delayed = f32(1) if kind == _PROMPT else f32(0), f32(1) if kind == _DELAYED else f32(0)
        weight[i] = own = smaller(larger(own, f32(0)), _LARGEST) * (prompt + delayed)  # NaN becomes 0
        kept, kept_weight = kept + prompt, kept_weight + prompt * own
        late, late_weight = late + delayed, late_weight + delayed * own
    tally[0, _PROMPT] += kept
    tally[0, _DELAYED] += late
    tally[1, _PROMPT] += kept_weight
    tally[1, _DELAYED] += late_weight
    if kept + late < len(outcome):
        for i in range(len(outcome)):
            if outcome[i] < _PROMPT:
                tally[0, outcome[i]] += 1


@kernel
def _layers(outcome: Array, weight: Array, layer: Array, first: np.uint32, folds: np.uint32, layers: np.int32) -> None:
    for i in range(len(outcome)):
        mixed = u32(u32(first + u32(i)) * u32(0x9E3779B1))
        mixed = u32(u32(mixed ^ (mixed >> u32(15))) * u32(0x85EBCA6B))
        mixed = u32(u32(mixed ^ (mixed >> u32(15))) * u32(0xC2B2AE35))
        own = i32(folds) if outcome[i] == _DELAYED else i32(u32(u32(mixed >> u32(16)) * folds) >> u32(16))
        layer[i], weight[i] = (own, weight[i]) if own < layers else (i32(0), f32(0))


@kernel
def _locate(sums: Array, limits: Array, turn: Array, s: Array, z: Array, cell: Array, nearest: int) -> None:
    """The lowest corner of each event's cell. `z`, `turn` and `s` become the shares of the upper corners."""
    slices, angles, bins = f32(sums.shape[1] - 2), f32(sums.shape[2] - 2), f32(sums.shape[3] - 2)
    per_mm, row_length, plane_size = f32(0.5) * bins / limits[0], i32(sums.shape[3]), i32(sums.shape[2] * sums.shape[3])
    for i in range(len(s)):
        row, turn[i] = _split(turn[i] * angles + f32(1), angles, nearest)
        column, s[i] = _split(s[i] * per_mm + f32(0.5) * (bins + f32(1)), bins, nearest)
        cell[i] = i32(row * row_length + column)
    if slices > 0:
        low, per_mm = limits[1], slices / (limits[2] - limits[1])
        for i in range(len(s)):
            plane, z[i] = _split((z[i] - low) * per_mm + f32(0.5), slices, nearest)
            cell[i] = i32(cell[i] + plane * plane_size)


@kernel
def _split(position: f32, last: f32, nearest: int) -> tuple[np.int32, f32]:
    node = _within(position, last)
    fraction = smaller(larger(position - node, f32(0)), f32(1))
    return i32(node), floor(fraction + f32(0.5)) if nearest else fraction


@kernel
def _add(sums: Array, layer: Array, cell: Array, up: Array, down: Array, right: Array, weight: Array) -> None:
    flat, row = array_at(sums.ctypes.data, (sums.size,), np.float64), u64(sums.shape[3])
    plane = u64(sums.shape[2]) * row
    volume = u64(sums.shape[1]) * plane
    for i in range(len(cell)):
        at = u64(u32(layer[i])) * volume + u64(u32(cell[i]))
        if plane == volume:
            share_out(flat, at, row, weight[i], down[i], right[i])
        else:
            share_out(flat, at, row, weight[i] - weight[i] * up[i], down[i], right[i])
            share_out(flat, at + plane, row, weight[i] * up[i], down[i], right[i])
