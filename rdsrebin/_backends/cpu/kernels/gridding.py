"""Kernels of `cpu/gridding.py`: the deposit of points, and `Taps` along the middle axis of (outer, axis, inner)."""

import numpy as np

from rdsrebin._backends.cpu.kernels.deposit import between_nodes
from rdsrebin._backends.cpu.kernels.support import f32, kernel
from rdsrebin._types import Array


@kernel
def points(
    sums: Array,
    shape: Array,
    positions: Array,
    layer: Array,
    weight: Array,
    nearest: int,
    offsets: Array,
    shares: Array,
) -> None:
    """`offsets` and `shares` are scratch, with a place for each corner of a cell."""
    offsets[0] = 0
    for axis in range(len(shape)):
        for corner in range(1 << axis):
            offsets[corner] *= np.uint64(shape[axis])
            offsets[corner + (1 << axis)] = offsets[corner] + np.uint64(1)
    for i in range(len(weight)):
        first, shares[0] = np.int64(layer[i]), weight[i]
        for axis in range(len(shape)):
            cell, fraction = between_nodes(positions[axis, i], f32(shape[axis] - 2), nearest)
            first = first * shape[axis] + cell
            for corner in range(1 << axis):
                shares[corner + (1 << axis)] = shares[corner] * fraction
                shares[corner] *= f32(1) - fraction
        for corner in range(len(shares)):
            sums[np.uint64(first) + offsets[corner]] += shares[corner]


@kernel
def along(source: Array, index: Array, weight: Array, out: Array, start: int, stop: int) -> None:
    inputs, inner = source.shape[1], source.shape[2]
    for outer in range(start, stop):
        if inner == 1:
            _gather(source[outer], index, weight, out[outer])
            continue
        for i in range(index.shape[0]):
            total = out[outer, i]
            for j in range(inner):
                total[j] = 0
            done = 0
            while done + 4 <= index.shape[1] and _add_four(source[outer], index[i, done:], weight[i, done:], total):
                done += 4
            for tap in range(done, index.shape[1]):
                factor, at = weight[i, tap], index[i, tap]
                if factor == 0:
                    continue
                if at < inputs:
                    row = source[outer, at]
                    for j in range(inner):
                        total[j] += factor * row[j]
                else:
                    row = source[outer, at - inputs]
                    for j in range(inner):
                        total[j] += factor * row[np.uint64(inner - 1 - j)]


@kernel
def _add_four(source: Array, index: Array, weight: Array, total: Array) -> bool:
    """Four taps in one pass over `total`, unless one is turned or the last two are idle."""
    if max(index[0], index[1], index[2], index[3]) >= len(source) or weight[2] == 0:
        return False
    a, b, c, d = source[index[0]], source[index[1]], source[index[2]], source[index[3]]
    p, q, r, s = weight[0], weight[1], weight[2], weight[3]
    for j in range(len(total)):
        total[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    return True


@kernel
def _gather(source: Array, index: Array, weight: Array, out: Array) -> None:
    inputs = source.shape[0]
    if index.shape[1] == 2:  # linear interpolation, the common case
        for i in range(index.shape[0]):
            low, high = _unturned(index[i, 0], inputs), _unturned(index[i, 1], inputs)
            out[i, 0] = weight[i, 0] * source[low, 0] + weight[i, 1] * source[high, 0]
        return
    for i in range(index.shape[0]):
        out[i, 0] = f32(0)
    for tap in range(index.shape[1]):
        for i in range(index.shape[0]):
            out[i, 0] += weight[i, tap] * source[_unturned(index[i, tap], inputs), 0]


@kernel
def _unturned(at: int, inputs: int) -> np.uint64:
    return np.uint64(at if at < inputs else at - inputs)
