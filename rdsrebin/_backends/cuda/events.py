"""Events to counts in one kernel for each chunk. Nothing comes back to the host."""

import numpy as np

from rdsrebin._backends.array.events import DELAYED, MARGIN, Rules
from rdsrebin._backends.array.gridding import hash_start
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import constants, launch
from rdsrebin._types import Array

_LANES = 256


def count(backend: Backend, rules: Rules, chunk: dict[str, Array], first: int, sums: Array | None) -> Array:
    plane = ("theta", "s", "x2", "y2") if "theta" in chunk else ("x1", "y1", "x2", "y2")
    heights = ("z", "z") if "z" in chunk else ("z1", "z2")
    shape = constants(backend, tuple(axis.size + 2 for axis in rules.mesh.axes), np.int32)
    origin = constants(backend, tuple(1 - axis.offset for axis in rules.mesh.axes), np.float32)
    tally = backend.xp.zeros((2, DELAYED + 1, _LANES))
    launch(
        backend,
        "count_events",
        len(chunk[plane[0]]),
        *map(chunk.get, (*plane, *heights, "weight", "delayed", "ring_difference")),
        *(rules.radius_mm, *(rules.z_range_mm or (0, 1)), bool(rules.z_range_mm), rules.max_ring_difference or 0),
        *(rules.live, *((0, 0, 0) if rules.live is None else rules.live.shape), MARGIN),
        *(tally, _LANES),
        *(sums, 0 if sums is None else len(sums), len(shape), shape, origin),
        *(hash_start(first, rules.seed), rules.folds, rules.nearest),
    )
    return tally.sum(axis=2)
