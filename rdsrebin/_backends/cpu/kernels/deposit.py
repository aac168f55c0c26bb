"""See `array/gridding.py`."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import f32, floor, kernel, larger, smaller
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
def within(position: f32, last: f32) -> f32:
    """The whole part of a position, kept in [0, last]. NaN gives 0."""
    return smaller(larger(floor(position), f32(0)), last)


@kernel
def between_nodes(position: f32, last: f32, nearest: int) -> tuple[np.int32, f32]:
    """The node below a position, `last` at most, and the share of the node above. NaN gives node 0."""
    node = within(position, last)
    fraction = smaller(larger(position - node, f32(0)), f32(1))
    return np.int32(node), floor(fraction + f32(0.5)) if nearest else fraction
