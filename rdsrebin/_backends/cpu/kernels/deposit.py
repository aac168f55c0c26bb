"""The nodes around a position, for every kernel that deposits."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import f32, floor, kernel, larger, smaller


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
