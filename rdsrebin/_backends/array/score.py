"""Sums over a fit: how well it predicts events that it has not seen, and how far it is from another."""

import numpy as np

from rdsrebin._backends.array.admm import LOG_RANGE
from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    """Σ quadratic · f² − 2 linear · f, for f = exp(spline + shift)."""
    f = backend.xp.exp(backend.xp.clip(spline + shift, *LOG_RANGE)).astype(np.float64)
    return float((f * (quadratic * f - 2 * linear)).sum())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    """‖importance · (exp spline − exp earlier)‖ / ‖importance · exp spline‖."""
    xp = backend.xp
    now, then = ((importance * xp.exp(xp.clip(z, *LOG_RANGE))).astype(np.float64) for z in (spline, earlier))
    return float(xp.sqrt(((now - then) ** 2).sum() / ((now**2).sum() + 1e-300)))
