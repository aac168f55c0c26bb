"""Chooses λ, the scale of each axis and the knots on held-out events, from coarse knots to fine ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._density.rounding import Rounding, best_rounding
from rdsrebin._density.splines import Spline
from rdsrebin._density.validation import CrossValidation, Split
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_STEP = 2.0
_STRENGTH_RANGE = (0.03, 1e3)
"""In units of the noise of a knot's counts. Beyond these a penalty does nothing, or leaves nothing but a plane."""
_FIRST_STRENGTH = 0.5
"""In events, for up to two axes. It is halved for each further one, as a bump then costs more on the same knots."""
_MOST_SCALE = 16.0
_LONGEST_WALK = 8
_SCALE_PACE = 0.8
"""A step along a scale, in steps of λ."""
_SETTLED = 0.7
"""A round that moves the log of no strength by this much is the last."""
_LOST = 1.5
"""A strength that has to be raised by more than this on finer knots makes the scales doubtful."""
_QUICK_KNOTS = 1 << 16
"""On more knots than this a trial is slow, and the scales from coarser knots are kept."""
_GAIN_TO_REFINE = 8
"""In units of the score's resolution. Each doubling of the knots gains several times less than the one before.
Up to four times as much is asked where the next trials would be slow, and again where the final fit would be."""
_FEW_EVENTS = 1000
"""With fewer, the scores are so noisy that finer knots must gain more than the resolution to be believed."""
_LEAST_FOR_FEW = 0.15
"""Nor is a weaker penalty believed then, as chance pairs of events favour spikes. It is for up to two axes."""
_QUICK_FIT = 1 << 19
"""In knots, before they are refined."""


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
    is_sinogram: bool = False
    """The last two axes are θ and s, so thin tracks are point sources, hot organs are levelled, and edges are kept."""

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
    noise: float
    """The relative RMS difference between the fits of two splits."""
    rounding: Rounding | None


def converted(penalty: Penalty, old: Sequence[float], new: Sequence[float]) -> Penalty:
    """The same penalty on the same function, when the numbers of knots go from `old` to `new`."""
    finer = [after / before for before, after in zip(old, new, strict=True)]
    scales = tuple(scale * ratio / finer[-1] for scale, ratio in zip(penalty.scales, finer, strict=True))
    return replace(penalty, lam=penalty.lam * finer[-1] ** 2 / math.prod(finer), scales=scales)


def search(
    backend: Backend, splits: Sequence[Split], request: Request, shares: Sequence[float], monitor: Monitor
) -> Choice:
    """Optimise the penalty on coarse knots, then refine the knots for as long as that lowers the score.

    The splits and the request's knots cover these `shares` of the axes of the whole domain.
    """
    finest, training = request.spline.knots, splits[0].training
    unit = training.event_weight
    events = training.total / unit * (1 if request.choose_knots else 4 if request.lam is None else math.inf)
    knots = _first_knots(finest, events, shares[-1])
    guess = converted(Penalty(unit, (1.0,) * finest.ndim, request.schatten), knots.shape, finest.shape)
    scales = tuple(given or guessed for given, guessed in zip(request.scales, guess.scales, strict=True))
    penalty = converted(replace(guess, lam=request.lam or guess.lam, scales=scales), finest.shape, knots.shape)

    trials: list[Trial] = []
    best: tuple[CrossValidation, Penalty] | None = None
    while True:
        level = CrossValidation(backend, splits, Spline(knots), best[0] if best else None)
        walk = _Walk(level, penalty, request, trials, monitor)
        walk.optimise(rounds=1 if best else 2, scales_too=not best or knots.size <= _QUICK_KNOTS or walk.lost_scales)
        gain = best[0].best_score - level.best_score if best else math.inf
        if gain < level.resolution * _FEW_EVENTS * unit / training.total and request.lam is None:
            break
        best = level, walk.penalty
        costs = 2 * knots.size / shares[-1] / _QUICK_KNOTS, knots.size / math.prod(shares) / _QUICK_FIT
        if knots == finest or gain < _GAIN_TO_REFINE * level.resolution * math.prod(min(max(x, 1), 4) for x in costs):
            break
        coarse, knots = knots, _refined(knots, finest, walk.penalty.scales)
        penalty = converted(walk.penalty, coarse.shape, knots.shape)

    assert best
    level, penalty = best
    if request.spline.degree != 1 and request.lam is None:  # such splines are slow, so they only correct λ at the end
        knots = level.spline.knots if request.choose_knots else finest
        penalty = converted(penalty, level.spline.knots.shape, knots.shape)
        level = CrossValidation(backend, splits, replace(request.spline, knots=knots), level)
        walk = _Walk(level, penalty, request, trials, monitor)
        walk.along_lambda()
        penalty = walk.penalty
    rounding = None if request.is_sinogram or request.lam else best_rounding(backend, level, shares)
    return Choice(level.spline.knots, penalty, level.best_fits, tuple(trials), level.noise, rounding)


def _first_knots(finest: Mesh, events: float, last_share: float) -> Mesh:
    """Few enough that a fit is quick, and that the events are not too few for them.

    They are spaced as if the last axis were whole.
    """
    whole = finest.resized([*finest.shape[:-1], round(finest.shape[-1] / last_share)])
    *others, last = whole.halved(min(max(events / 2, 1024), 20_000), least=8).shape
    return finest.resized([*others, min(math.ceil(last * last_share), finest.shape[-1])])


def _refined(knots: Mesh, finest: Mesh, scales: Sequence[float]) -> Mesh:
    """Double the axes along which the density varies fastest from knot to knot."""
    axes = list(zip(knots.shape, finest.shape, scales, strict=True))
    roughest = min(scale for size, most, scale in axes if size < most)
    return knots.resized([min(2 * size, most) if scale < 2 * roughest else size for size, most, scale in axes])


class _Walk:
    """Line searches on one set of knots, over the strength λ · scale² of the penalty along each axis."""

    def __init__(
        self, level: CrossValidation, start: Penalty, request: Request, trials: list[Trial], monitor: Monitor
    ) -> None:
        self.level, self.request, self.trials, self.monitor = level, request, trials, monitor
        training = level.splits[0].training
        noise = max(math.sqrt(training.total * training.event_weight / level.spline.knots.size), training.event_weight)
        self._least, self._most = (noise * limit for limit in _STRENGTH_RANGE)
        if training.total < _FEW_EVENTS * training.event_weight:
            self._least = max(self._least, _LEAST_FOR_FEW * training.event_weight / 5 ** max(len(start.scales) - 2, 0))
        self._free = [axis for axis, scale in enumerate(request.scales) if scale is None]
        # Knots that were too coarse did the penalty's work, so a weak penalty from them is no guide.
        first = _FIRST_STRENGTH * training.event_weight / 2 ** max(len(start.scales) - 2, 0)
        raised = [max(first / strength, 1) for strength in _strengths(start)]
        self.lost_scales = max(raised) > _LOST
        self.penalty = self._moved(start, 1.0, tuple(enumerate(raised)))
        self.score = self._try(self.penalty)
        # Every penalty that leaves the fit flat has the same score, so a line search would not find its way down.
        while level.is_flat and (weaker := self._moved(self.penalty, _STEP**-2, ())).lam < self.penalty.lam:
            self.penalty, self.score = weaker, self._try(weaker)

    def optimise(self, rounds: int, scales_too: bool) -> None:
        for _ in range(rounds):
            before = self.penalty
            self.along_lambda()
            for axis in self._free if scales_too or self.request.lam else ():
                self._along_scale(axis)
            moves = zip(_strengths(self.penalty), _strengths(before), strict=True)
            if all(abs(math.log(new / old)) < _SETTLED for new, old in moves):
                return

    def along_lambda(self) -> None:
        start = self.penalty
        if self.request.lam is None:
            self._line(lambda t: self._moved(start, _STEP**t, ()))

    def _along_scale(self, axis: int) -> None:
        """Trade smoothing along one axis against the others, which leaves the best λ about where it was."""
        start, others = self.penalty, len(self.penalty.scales) - 1

        def penalty_at(t: float) -> Penalty:
            pace = t * _SCALE_PACE
            return self._moved(start, _STEP ** (-pace / others), ((axis, _STEP ** (pace * (1 + 1 / others))),))

        self._line(penalty_at)

    def _moved(self, start: Penalty, factor: float, extra: tuple[tuple[int, float], ...]) -> Penalty:
        """All strengths times `factor`, and those of some axes times more, as far as they are free and in range."""
        wanted = [strength * factor * dict(extra).get(axis, 1) for axis, strength in enumerate(_strengths(start))]
        lam = start.lam if self.request.lam else min(max(wanted[-1], self._least), self._most)
        scales = list(start.scales)
        for axis in self._free:
            scales[axis] = min(max(math.sqrt(max(wanted[axis], self._least) / lam), 1 / _MOST_SCALE), _MOST_SCALE)
        return replace(start, lam=lam, scales=tuple(scales))

    def _line(self, penalty_at: Callable[[float], Penalty]) -> None:
        """Step downhill while that gains enough to matter, then settle on the vertex of the last parabola."""
        scores = {0: self.score, 1: self._try(penalty_at(1))}
        direction = 1 if scores[1] < scores[0] else -1
        at = max(direction, 0)
        while abs(at) < _LONGEST_WALK and penalty_at(at + direction) != penalty_at(at):
            scores[at + direction] = self._try(penalty_at(at + direction))
            if not scores[at + direction] < scores[at] - self.level.resolution:
                below, middle, above = scores[at - 1], scores[at], scores[at + 1]
                bend, slope = max(below + above - 2 * middle, 2 * self.level.resolution, 1e-300), (above - below) / 2
                shift = min(max(-slope / bend, -1), 1) if math.isfinite(bend) else 0.0
                self.penalty, self.score = (
                    penalty_at(at + shift),
                    middle + (shift and shift * (slope + bend * shift / 2)),
                )
                return
            at += direction
        self.penalty, self.score = penalty_at(at), scores[at]

    def _try(self, penalty: Penalty) -> float:
        score = self.level.score(penalty)
        self.trials.append(Trial(self.level.spline.knots.shape, penalty.lam, penalty.scales, score))
        self.monitor.progress("choosing λ", len(self.trials))
        return score


def _strengths(penalty: Penalty) -> list[float]:
    return [penalty.lam * scale**2 for scale in penalty.scales]
