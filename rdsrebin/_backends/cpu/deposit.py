"""The deposit of points in any dimension, without temporary arrays."""

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


def deposit(backend: Backend, sums: Array, positions: Array, layer: Array, weight: Array, nearest: bool) -> None:
    corners = 1 << len(positions)
    scratch = np.empty(corners, np.uint64), np.empty(corners, np.float32)
    native.call(
        "deposit.points", sums.reshape(-1), np.array(sums.shape[1:]), positions, layer, weight, nearest, *scratch
    )
