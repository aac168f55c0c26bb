"""Shares points between their nearest nodes."""

import math
from itertools import product
from typing import Any

import numpy as np

from rdsrebin._backends.array.regrid import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array

MIXERS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)


def new_sums(backend: Backend, mesh: Mesh, layers: int) -> Array:
    """Zeros to deposit on: float64 (layers, *shape), with a ghost node at both ends of each axis."""
    return backend.xp.zeros((layers, *(size + 2 for size in mesh.shape)))


def settled(backend: Backend, sums: Array, mesh: Mesh) -> Array:
    """The sums as float32 (layers, *shape), with what fell on a ghost moved to the node that it stands for."""
    ghosts = [Taps.on(axis, np.arange(-1, axis.size + 1)[:, None], np.ones(1)).transposed for axis in mesh.axes]
    return Regrid(backend, enumerate(ghosts, -mesh.ndim))(sums.astype(np.float32, copy=False))


def folds_of(xp: Any, first: int, count: int, seed: int, folds: int) -> Array:
    """The fold of `count` events, from a hash of their place in the acquisition, which starts at `first`."""
    mixed = (xp.arange(count, dtype=np.uint32) + np.uint32(hash_start(first, seed))) * np.uint32(MIXERS[0])
    for mixer in MIXERS[1:]:
        mixed = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(mixer)
    return (((mixed >> np.uint32(16)) * np.uint32(folds)) >> np.uint32(16)).astype(np.int32)


def hash_start(first: int, seed: int) -> int:
    return (first + seed * 0x6C8E9CF5) % (1 << 32)


def deposit(backend: Backend, sums: Array, positions: Array, layer: Array, weight: Array, nearest: bool) -> None:
    """Add points to `sums`, with linear weights or all on the nearest node.

    `positions` is float32 (d, n), in cells from the first ghost node. `layer` is int32 and `weight` float32.
    """
    xp, shape = backend.xp, sums.shape[1:]
    cells, fractions = [], []
    for along, size in zip(positions, shape, strict=True):
        cell = xp.clip(xp.floor(along), 0, size - 2)
        fraction = xp.clip(along - cell, 0, 1)
        cells.append(cell.astype(np.int64))
        fractions.append(xp.floor(fraction + 0.5) if nearest else fraction)
    for corner in product((0, 1), repeat=len(shape)):
        flat = layer.astype(np.int64)
        for cell, step, size in zip(cells, corner, shape, strict=True):
            flat = flat * size + cell + step
        share = weight * math.prod(f if step else 1 - f for f, step in zip(fractions, corner, strict=True))
        xp.add.at(sums.reshape(-1), flat, share.astype(np.float64))
