"""See `array/deposit.py`."""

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
            cell, fraction = locate(positions[axis, i], shape[axis], nearest)
            first = first * shape[axis] + cell
            for corner in range(1 << axis):
                shares[corner + (1 << axis)] = shares[corner] * fraction
                shares[corner] *= f32(1) - fraction
        for corner in range(len(shares)):
            sums[np.uint64(first) + offsets[corner]] += shares[corner]


@kernel
def locate(position: f32, size: int, nearest: int) -> tuple[np.int32, f32]:
    """The node below a position, and the share of the node above. NaN gives node 0."""
    cell = smaller(larger(floor(position), f32(0)), f32(size - 2))
    fraction = smaller(larger(position - cell, f32(0)), f32(1))
    return np.int32(cell), floor(fraction + f32(0.5)) if nearest else fraction
