"""The deposit of points in any dimension, by atomic sums."""

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import constants, launch
from rdsrebin._types import Array


def deposit(backend: Backend, sums: Array, positions: Array, layer: Array, weight: Array, nearest: bool) -> None:
    shape = constants(backend, sums.shape[1:], np.int32)
    launch(backend, "deposit_points", len(layer), sums, len(shape), shape, positions, layer, weight, nearest)
