"""Fits on some folds of the events, scored on the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._backends.array.spline_fit import distance, squared_error
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density import starts
from rdsrebin._density.admm import Admm
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import Spline, interpolation
from rdsrebin._types import Array

_TOLERANCE = 0.04
"""Of a trial's solver, relative to the difference between the fits of two splits. Large meshes get up to 3 times
as much: they are slow, and start near their answer."""
_RESOLUTION = 0.015
"""The share of a fit's variance below which a better score is not worth pursuing."""
_MAX_ITERATIONS = 65
_FLAT = 1.0
"""The range of the log of a fit that says little."""
_HOT = 3.0
_EVENTS_IN_A_LEVEL = 100
_EVEN = 0.15
"""Errors count evenly wherever the sensitivity is well above this share of its mean, and less in deeper troughs."""


@dataclass(frozen=True)
class Split:
    """Events to fit and events to score on, both on the same mesh."""

    training: Observed
    held_out: Observed
    guide: Array | None = None
    """If given, f is this times the exponential of the spline. It must owe nothing to the held-out events."""
    emphasis: Array | float = 1.0
    """How much the error at each node counts."""

    @cached_property
    def fitted(self) -> Observed:
        return (
            self.training
            if self.guide is None
            else replace(self.training, sensitivity=self.training.sensitivity * self.guide)
        )

    @cached_property
    def score_terms(self) -> tuple[Array, Array]:
        """(a, b) such that Σ a f² − 2 b f estimates the squared error of f where it can be seen, up to a constant."""
        held, trues = self.held_out, self.held_out.trues
        importance = self.emphasis / (held.sensitivity + _EVEN * held.sensitivity.mean())
        if self.guide is None:
            return importance * held.sensitivity, importance * trues
        return importance * held.sensitivity * self.guide**2, importance * trues * self.guide

    def score(self, f: Array) -> float:
        """That estimate for values at the nodes, on the device."""
        (quadratic, linear), f = self.score_terms, f.astype(np.float64)
        return float((f * (quadratic * f - 2 * linear)).sum())


def splits_of(observed: Observed, emphasis: Array | float = 1.0) -> list[Split]:
    """Every fold in turn where that is cheap, the more so if the events are few; else two, which are precise enough."""
    work = observed.mesh.size * 8 ** max(observed.mesh.ndim - 2, 0)
    few = work <= (1 << 19 if observed.total < 1e5 * observed.event_weight else 1 << 16)
    folds = range(len(observed.folds) if few else 2)
    return [Split(observed.training(k), observed.held_out(k), None, emphasis) for k in folds]


def levelling(backend: Backend, observed: Observed) -> Array | float:
    """An emphasis under which a hot organ does not choose the smoothing of the tissue around it.

    It is 1 up to a few times the usual level of f, and then falls as 1 / f, as in a likelihood. That level is the
    median of f under the weight √f, which neither the empty background nor a small hot region dominates.
    """
    xp, mesh = backend.xp, observed.mesh
    coarse = starts.coarsened(mesh, min(observed.total / observed.event_weight / _EVENTS_IN_A_LEVEL, mesh.size / 8), 2)
    logs = starts.from_counts(backend, observed, coarse, coarse.size)
    ordered = np.sort(backend.to_host(logs), axis=None)
    weights = np.cumsum(np.exp((ordered - ordered[-1]) / 2), dtype=float)
    hot = float(ordered[np.searchsorted(weights, weights[-1] / 2)]) + math.log(_HOT)
    if ordered[-1] <= hot:
        return 1.0
    return xp.exp(xp.minimum(hot - interpolation(backend, coarse, mesh)(logs), 0))


class CrossValidation:
    """Scores one penalty after another for one spline space, each fit starting from the last."""

    def __init__(
        self, backend: Backend, splits: Sequence[Split], spline: Spline, earlier: "CrossValidation | None" = None
    ) -> None:
        """The first fits start from the best ones of `earlier`."""
        self.backend, self.splits, self.spline = backend, splits, spline
        self._inner = backend.serial()
        self._mesh = splits[0].held_out.mesh
        self.noise: float = earlier.noise if earlier else 0.02
        """The relative RMS difference between the fits of two splits."""
        self._to_nodes = interpolation(self._inner, spline.knots, self._mesh, spline.degree)

        def solver(k: int) -> Admm:
            if earlier:
                start = starts.from_coefficients(self._inner, earlier.best_fits[k], earlier.spline.knots, spline.knots)
            else:
                start = starts.from_counts(self._inner, splits[k].fitted, spline.knots)
            return Admm(self._inner, splits[k].fitted.problem(self._inner, spline), start, warm=bool(earlier))

        self._solvers = backend.map(solver, range(len(splits)))
        self.best_score = math.inf
        self.is_flat = False
        """Whether the last penalty left hardly any contrast."""
        self.best_fits: list[Array] = []
        """For each split, the coefficients that gave `best_score`."""

    @property
    def resolution(self) -> float:
        """The least difference in score that matters."""
        return _RESOLUTION * self.noise**2 * abs(self.best_score)

    def score(self, penalty: Penalty) -> float:
        """The held-out squared error of f, up to a constant. It can be compared between spline spaces."""
        tolerance = _TOLERANCE * self.noise * min(max(self.spline.knots.size / (1 << 15), 1), 3)

        def fit(k: int) -> tuple[float, Array, Array]:
            c = self._solvers[k].solve(penalty, tolerance, _MAX_ITERATIONS).coefficients
            spline = self._to_nodes(c)
            return self._error(k, spline), c, spline

        errors, fits, splines = zip(*self.backend.map(fit, range(len(self.splits))), strict=True)
        score = math.fsum(errors) / len(errors)
        was_flat, self.is_flat = self.is_flat, all(float(c.max() - c.min()) < _FLAT for c in fits)
        if (was_flat or not self.best_fits) and len(splines) > 1:
            self.noise = self.backend.tuned(distance)(
                self._inner, splines[0], splines[1], self.splits[0].fitted.sensitivity
            )
        if score < self.best_score or not self.best_fits:
            self.best_score, self.best_fits = score, list(fits)
        return score

    def score_of(self, fits: Sequence[Array]) -> float:
        """The same for given coefficients of each split."""
        return math.fsum(self._error(k, self._to_nodes(c)) for k, c in enumerate(fits)) / len(fits)

    def _error(self, split: int, spline: Array) -> float:
        shift = math.log(self.spline.knots.size / self._mesh.size)
        return self.backend.tuned(squared_error)(self._inner, spline, shift, *self.splits[split].score_terms)
