"""Rounds the facets of a fitted log-density, as far as held-out points agree.

The penalty favours flat facets, which suits edges but not smooth bumps. So the coefficients may be replaced by

    power · (c ∗ a kernel of the given variance along each axis) + the constant that keeps the expected total

A power above 1 gives back the contrast that the kernel takes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import LOG_RANGE
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._density.validation import CrossValidation
from rdsrebin._types import Array

_VARIANCES = (0.15, 0.3, 0.5, 0.8, 1.3)
"""In squared knots."""
_POWERS = (1.0, 1.02, 1.05)
_GAIN = 3
"""The least that counts, in units of the score's resolution."""


@dataclass(frozen=True)
class Rounding:
    variances: tuple[float, ...]
    """For each axis, whose length is 1."""
    power: float

    def __call__(self, backend: Backend, coefficients: Array, knots: Mesh, weight: Array) -> Array:
        """`weight` is the sensitivity on the knots."""
        xp, steps = backend.xp, []
        for k, (axis, variance) in enumerate(zip(knots.axes, self.variances, strict=True), -knots.ndim):
            passes = math.ceil(2 * variance * axis.size**2 - 1e-9)
            side = variance * axis.size**2 / passes / 2
            steps += [(k, Taps.filter(axis, (side, 1 - 2 * side, side)))] * passes
        rounded = self.power * Regrid(backend, steps)(coefficients)
        old, new = (float((weight * xp.exp(xp.clip(c, *LOG_RANGE))).sum()) for c in (coefficients, rounded))
        return rounded + math.log(old / new)


def weight_on(backend: Backend, observed: Observed, knots: Mesh) -> Array:
    return observed.pooled().on(backend, knots).sensitivity


def best_rounding(backend: Backend, level: CrossValidation, shares: Sequence[float]) -> Rounding | None:
    """That which most lowers the score of the level's best fits, on these shares of the axes; None if none does.

    The score hardly sees the tails, so the held-out likelihood must not fall either.
    """
    xp, knots = backend.xp, level.spline.knots
    weight = weight_on(backend, level.splits[0].fitted, knots)
    held_out = [split.held_out.on(backend, knots) for split in level.splits]

    def likelihood(fits: Sequence[Array]) -> float:
        pairs = zip(held_out, (xp.clip(fit, *LOG_RANGE).astype(np.float64) for fit in fits), strict=True)
        return sum(float((own.counts * c - own.sensitivity * xp.exp(c)).sum()) for own, c in pairs)

    best, least, plain = None, level.best_score - _GAIN * level.resolution, likelihood(level.best_fits)
    for variance, power in product(_VARIANCES, _POWERS):
        rounding = Rounding(tuple(variance / size**2 for size in knots.shape), power)
        fits = [rounding(backend, fit, knots, weight) for fit in level.best_fits]
        if (score := level.score_of(fits)) < least and likelihood(fits) >= plain:
            best, least = rounding, score
    return best and Rounding(tuple(v * share**2 for v, share in zip(best.variances, shares, strict=True)), best.power)
