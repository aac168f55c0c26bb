"""Brings values onto a mesh: points by `deposit`, and the fields of another mesh by `Regrid`.

A point at x, in cells, gives node n the share Π_axes max(1 − |x − n|, 0) of its weight. The sums have a ghost node at
both ends of each axis, so a deposit needs no rule for the boundary: `settled` applies it once, as a `Regrid`.
Fields are float32 (..., *mesh.shape), and sums float64 (layers, *(mesh.shape + 2)), in the unit of the weights.
Points that are held out go to layers of their own, by `folds_of`.
"""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array

MIXERS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)
"""The odd multipliers of the hash behind `folds_of`."""


class AxisMap:
    """One `Taps`, held on the device: out[..., i, ...] = Σ_t weight[i, t] · field[..., index[i, t], ...]."""

    def __init__(self, backend: Backend, taps: Taps) -> None:
        self.backend, self.taps = backend, taps
        self.index, self.weight = (backend.to_device(table) for table in taps.packed)

    def __call__(self, field: Array, axis: int) -> Array:
        """Apply it along `axis`, which counts from the end and so is negative."""
        xp = self.backend.xp
        if self.taps.turned.any():
            field = xp.concatenate([field, field[..., ::-1]], axis=axis)
        spread = (-1,) + (1,) * (-1 - axis)
        return sum(
            xp.take(field, self.index[:, tap], axis=axis) * self.weight[:, tap].reshape(spread)
            for tap in range(self.index.shape[1])
        )


class Regrid:
    """Maps along several axes in turn. Axes count from the end, so leading axes are carried along."""

    def __init__(self, backend: Backend, steps: Iterable[tuple[int, Taps]]) -> None:
        self.backend = backend
        self.steps = [(axis, backend.tuned(AxisMap)(backend, taps)) for axis, taps in steps if not taps.is_identity]

    def __call__(self, field: Array) -> Array:
        """The mapped field; `field` itself where the map changes nothing."""
        for axis, step in self.steps:
            field = step(field, axis)
        return field

    def transposed(self) -> "Regrid":
        return Regrid(self.backend, [(axis, step.taps.transposed) for axis, step in reversed(self.steps)])


def new_sums(backend: Backend, mesh: Mesh, layers: int) -> Array:
    """Zeros to deposit on: float64 (layers, *shape), with a ghost node at both ends of each axis."""
    return backend.xp.zeros((layers, *(size + 2 for size in mesh.shape)))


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
    """What `folds_of` hashes for the first event. Kernels count on from it."""
    return (first + seed * 0x6C8E9CF5) % (1 << 32)
