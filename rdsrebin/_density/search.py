"""Chooses λ, the scale of each axis and the knots on held-out events, from coarse knots to fine ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._density.splines import Spline
from rdsrebin._density.validation import CrossValidation, Split
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_LAMBDA_STEP = 2.0
_SCALE_STEP = 1.5
_SCALE_RANGE = (1 / 30, 30.0)
_LAMBDA_RANGE = (1e-3, 1e4)
"""In units of an event's weight."""
_LONGEST_WALK = 8


@dataclass(frozen=True)
class Request:
    """What is fixed, and what is to be chosen (None)."""

    spline: Spline
    """With the finest knots that may be used."""
    lam: float | None
    scales: tuple[float | None, ...]
    """For each axis; the last is 1."""
    schatten: float = 1.0
    choose_knots: bool = False
    """Fewer knots may be used. Only if λ and the scales, which are in knot units, are chosen too."""

    @property
    def is_fixed(self) -> bool:
        return self.lam is not None and None not in self.scales


@dataclass(frozen=True)
class Trial:
    """A setting and its held-out score, which is lower the better it is."""

    knots: tuple[int, ...]
    lam: float
    scales: tuple[float, ...]
    score: float


@dataclass(frozen=True)
class Choice:
    knots: Mesh
    """Those on which the search ended. `penalty` and `fits` refer to them."""
    penalty: Penalty
    fits: list[Array]
    """The coefficients of each split's best fit."""
    trials: tuple[Trial, ...]


def converted(penalty: Penalty, old: Sequence[float], new: Sequence[float]) -> Penalty:
    """The same penalty on the same function, when the numbers of knots go from `old` to `new`."""
    finer = [after / before for before, after in zip(old, new, strict=True)]
    scales = tuple(scale * ratio / finer[-1] for scale, ratio in zip(penalty.scales, finer, strict=True))
    return replace(penalty, lam=penalty.lam * finer[-1] ** 2 / math.prod(finer), scales=scales)


def search(backend: Backend, splits: Sequence[Split], request: Request, monitor: Monitor) -> Choice:
    """Optimise the penalty on coarse knots, then refine the knots for as long as that lowers the score."""
    finest, training = request.spline.knots, splits[0].training
    unit = training.event_weight
    knots = _first_knots(finest, training.total / unit)
    guess = converted(Penalty(unit, (1.0,) * finest.ndim, request.schatten), knots.shape, finest.shape)
    scales = tuple(given or guessed for given, guessed in zip(request.scales, guess.scales, strict=True))
    penalty = converted(replace(guess, lam=request.lam or guess.lam, scales=scales), finest.shape, knots.shape)

    trials: list[Trial] = []
    best: tuple[CrossValidation, Penalty] | None = None
    while True:
        level = CrossValidation(backend, splits, Spline(knots), best[0] if best else None)
        walk = _Walk(level, penalty, request, unit, trials, monitor)
        walk.optimise(rounds=1 if best else 2)
        improved = not best or level.best_score < best[0].best_score
        if best and not improved and request.choose_knots:
            break
        best = level, walk.penalty
        if knots == finest or not improved:
            break
        coarse, knots = knots, _refined(knots, finest, walk.penalty.scales)
        penalty = converted(walk.penalty, coarse.shape, knots.shape)

    level, penalty = best
    if request.spline.degree != 1 and request.lam is None:  # such splines are slow, so they only correct λ at the end
        knots = level.spline.knots if request.choose_knots else finest
        penalty = converted(penalty, level.spline.knots.shape, knots.shape)
        level = CrossValidation(backend, splits, replace(request.spline, knots=knots), level)
        walk = _Walk(level, penalty, request, unit, trials, monitor)
        walk.along_lambda()
        penalty = walk.penalty
    return Choice(level.spline.knots, penalty, level.best_fits, tuple(trials))


def _first_knots(finest: Mesh, events: float) -> Mesh:
    """Halve the longest axes until a fit is quick and the events are not too few for it."""
    shape, enough = finest.shape, min(max(events, 1024), 4096 * 2 ** (finest.ndim - 1))
    while math.prod(shape) > enough and max(shape) > 8:
        shape = tuple(math.ceil(size / 2) if size > 0.7 * max(shape) else size for size in shape)
    return finest.resized(shape)


def _refined(knots: Mesh, finest: Mesh, scales: Sequence[float]) -> Mesh:
    """Double the axes along which the density varies fastest from knot to knot."""
    axes = list(zip(knots.shape, finest.shape, scales, strict=True))
    roughest = min(scale for size, most, scale in axes if size < most)
    return knots.resized([min(2 * size, most) if scale < 2 * roughest else size for size, most, scale in axes])


class _Walk:
    """Line searches over the free parts of the penalty, on one set of knots."""

    def __init__(
        self,
        level: CrossValidation,
        start: Penalty,
        request: Request,
        unit: float,
        trials: list[Trial],
        monitor: Monitor,
    ) -> None:
        self.level, self.penalty, self.request, self.unit = level, start, request, unit
        self.trials, self.monitor = trials, monitor
        self.score = self._try(start)

    def optimise(self, rounds: int) -> None:
        for _ in range(rounds):
            if self.request.lam is None:
                self.along_lambda()
            for axis, given in enumerate(self.request.scales):
                if given is None:
                    self._along_scale(axis)

    def along_lambda(self) -> None:
        start, (low, high) = self.penalty, (self.unit * limit for limit in _LAMBDA_RANGE)
        self._line(lambda t: replace(start, lam=min(max(start.lam * _LAMBDA_STEP**t, low), high)))

    def _along_scale(self, axis: int) -> None:
        """Trade smoothing along one axis against the others, which leaves the best λ about where it was."""
        start = self.penalty

        def moved(t: float) -> Penalty:
            scale = min(max(start.scales[axis] * _SCALE_STEP**t, _SCALE_RANGE[0]), _SCALE_RANGE[1])
            balance = (start.scales[axis] / scale) ** (2 / len(start.scales)) if self.request.lam is None else 1
            return replace(
                start, lam=start.lam * balance, scales=(*start.scales[:axis], scale, *start.scales[axis + 1 :])
            )

        self._line(moved)

    def _line(self, penalty_at: Callable[[float], Penalty]) -> None:
        """Step downhill until the score rises, then settle on the vertex of the parabola through the last three."""
        scores = {0: self.score, 1: self._try(penalty_at(1))}
        direction = 1 if scores[1] < scores[0] else -1
        at = max(direction, 0)
        while abs(at) < _LONGEST_WALK and penalty_at(at + direction) != penalty_at(at):
            scores[at + direction] = self._try(penalty_at(at + direction))
            if not scores[at + direction] < scores[at]:
                below, middle, above = scores[at - 1], scores[at], scores[at + 1]
                bend = below + above - 2 * middle
                shift = (below - above) / (2 * bend) if 0 < bend < math.inf else 0.0
                self.penalty, self.score = penalty_at(at + shift), middle - (bend * shift**2 / 2 if shift else 0)
                return
            at += direction
        self.penalty, self.score = penalty_at(at), scores[at]

    def _try(self, penalty: Penalty) -> float:
        score = self.level.score(penalty)
        self.trials.append(Trial(self.level.spline.knots.shape, penalty.lam, penalty.scales, score))
        self.monitor.progress("choosing λ", len(self.trials))
        return score
