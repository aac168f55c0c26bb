"""Events to counts in one pass over each chunk."""

import math

import numpy as np

from rdsrebin._backends.array.deposit import hash_start
from rdsrebin._backends.array.events import DELAYED, MARGIN, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array

_BLOCK = 480
"""Events that the kernel takes through each of its steps at a time. Rows 4 kB apart would stall it."""
_NONE = np.empty(0, np.float32)


def count(backend: Backend, rules: Rules, chunk: dict[str, Array], first: int, sums: Array | None) -> Array:
    if "theta" in chunk:
        plane = chunk["theta"], chunk["s"], _NONE, _NONE
    else:
        plane = chunk["x1"], chunk["y1"], chunk["x2"], chunk["y2"]
    heights = (chunk.get(name, chunk.get("z", _NONE)) for name in ("z1", "z2"))
    has_limit = rules.max_ring_difference is not None and "ring_difference" in chunk
    shape = [size + 2 for size in rules.mesh.shape]
    z_range_mm = rules.z_range_mm or (-math.inf, math.inf)
    tally = np.zeros((2, DELAYED + 1))
    reals, integers = native.aligned_empty((4, _BLOCK)), native.aligned_empty((3, _BLOCK), np.int32)
    reals[:] = integers[:] = 0
    native.call(
        "events.count",
        *plane,
        *heights,
        chunk.get("weight", _NONE),
        chunk["delayed"].view(np.uint8) if "delayed" in chunk else np.empty(0, np.uint8),
        chunk["ring_difference"] if has_limit else np.empty(0, np.int16),
        np.empty((0, 1, 1), np.uint8) if rules.live is None else rules.live,
        np.array([rules.radius_mm, *z_range_mm, rules.max_ring_difference or 0, MARGIN], np.float32),
        (np.empty(0) if sums is None else sums).reshape(-1, *[1, *shape][-3:]),
        tally,
        hash_start(first, rules.seed),
        rules.folds,
        rules.nearest,
        reals,
        integers,
    )
    return tally
