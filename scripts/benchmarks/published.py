"""The paper's algorithm in plain NumPy and SciPy, with its usual 50 outer and 50 inner steps: the speed baseline."""

import time
from functools import cache

import numpy as np
from scipy.ndimage import correlate1d

from rdsrebin._types import Array

STEPS = 50
_KERNELS = ([1.0], [-0.5, 0.0, 0.5], [1.0, -2.0, 1.0])


@cache
def seconds(size: int = 512, timed_steps: int = 5) -> float:
    """The time for one fit. Every outer step costs the same whatever the data, so a few stand for all."""
    counts = np.random.default_rng(0).poisson(4, (size, size)).astype(float)
    start = time.perf_counter()
    solve(counts, np.ones_like(counts), 2.0, timed_steps)
    return (time.perf_counter() - start) * STEPS / timed_steps


def solve(counts: Array, weight: Array, lam: float, steps: int = STEPS) -> Array:
    c = ahead = np.full(counts.shape, -1.0)
    for k in range(steps):
        chance = weight * np.exp(ahead)
        chance /= chance.sum()
        lipschitz = counts.sum() * (np.vdot(chance, chance) + chance.max())
        new = _proximal(ahead - (counts.sum() * chance - counts) / lipschitz, lam / lipschitz)
        c, ahead = new, new + k / (k + 3) * (new - c)
    return c


def _proximal(point: Array, tau: float) -> Array:
    """Accelerated projected gradient on the dual."""
    dual = ahead = np.zeros((3, *point.shape))
    for k in range(STEPS):
        primal = point - tau * _adjoint(ahead)
        new = _project(ahead + np.stack([_derivative(primal, along_s) for along_s in range(3)]) / (64 * tau))
        dual, ahead = new, new + k / (k + 3) * (new - dual)
    return point - tau * _adjoint(dual)


def _derivative(field: Array, along_s: int) -> Array:
    return correlate1d(correlate1d(field, _KERNELS[2 - along_s], 0, mode="wrap"), _KERNELS[along_s], 1, mode="constant")


def _adjoint(dual: Array) -> Array:
    return _derivative(dual[0], 0) + 2 * _derivative(dual[1], 1) + _derivative(dual[2], 2)


def _project(dual: Array) -> Array:
    centre, lean = (dual[0] + dual[2]) / 2, (dual[0] - dual[2]) / 2
    radius = np.sqrt(lean**2 + dual[1] ** 2)
    larger, smaller = np.clip(centre + radius, -1, 1), np.clip(centre - radius, -1, 1)
    centre, kept = (larger + smaller) / 2, (larger - smaller) / np.maximum(2 * radius, 1e-300)
    return np.stack([centre + kept * lean, kept * dual[1], centre - kept * lean])
