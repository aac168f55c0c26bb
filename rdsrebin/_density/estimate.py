"""From counts to a fitted log-spline: choose what is open, then solve on all the events."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density import apgd, starts
from rdsrebin._density.admm import Admm
from rdsrebin._density.convergence import TOLERANCE, Solution
from rdsrebin._density.observed import Observed
from rdsrebin._density.search import Request, Trial, converted, search
from rdsrebin._density.splines import Spline
from rdsrebin._density.validation import splits_of
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

SOLVERS: dict[str, tuple[type[Admm] | type[apgd.Apgd], float]] = {
    "admm": (Admm, TOLERANCE),
    "apgd": (apgd.Apgd, apgd.TOLERANCE),
}
"""Each with its default tolerance."""

_MOST_SCALE = 100.0
"""Event weights and sensitivities further than this from 1 are rescaled, to keep float32 sums in their range."""
_SPIKELESS = 0.15
"""The λ Σ scale² at which one event is too weak to raise a spike."""
_LEAST_EVENTS = 20
"""Fewer cannot tell settings apart."""
_EVENTS_IN_A_NODE = 0.4
"""Where the events are, a search node holds at least this many. They cannot show finer detail."""
_QUICK_SEARCH_NODES = 1 << 17
_MOST_SEARCH_NODES = 1 << 20
"""A larger volume is searched on its busiest slab."""


@dataclass(frozen=True)
class Solver:
    name: str = "admm"
    tolerance: float | None = None
    max_iterations: int | None = None


@dataclass(frozen=True)
class Estimate:
    spline: Spline
    penalty: Penalty
    solution: Solution
    """Its exponential is in events for each knot cell at sensitivity 1."""
    trials: tuple[Trial, ...] = ()


def estimate(backend: Backend, observed: Observed, request: Request, solver: Solver, monitor: Monitor) -> Estimate:
    """Fit the events. Unless the request is fixed, they have to be in several folds."""
    unit, peak = observed.event_weight, float(observed.sensitivity.max())
    if max(abs(math.log(unit)), abs(math.log(peak))) > math.log(_MOST_SCALE):
        lam = request.lam and request.lam / unit
        fit = estimate(backend, observed.rescaled(unit, peak), replace(request, lam=lam), solver, monitor)
        return Estimate(
            fit.spline,
            replace(fit.penalty, lam=request.lam or fit.penalty.lam * unit),
            replace(fit.solution, coefficients=fit.solution.coefficients + math.log(unit / peak)),
            tuple(replace(trial, lam=trial.lam * unit) for trial in fit.trials),
        )

    spline, start = request.spline, None
    trials: tuple[Trial, ...] = ()
    with monitor.timed("select"):
        if request.is_fixed or observed.total < _LEAST_EVENTS * observed.event_weight:
            if not request.is_fixed:
                monitor.warn(f"fewer than {_LEAST_EVENTS} events cannot choose their own smoothing; a default was used")
            lam = observed.event_weight if request.lam is None else request.lam
            penalty = Penalty(lam, tuple(scale or 1.0 for scale in request.scales), request.schatten)
        else:
            spline, penalty, trials, start = _choose(backend, observed, request, monitor)
    with monitor.timed("solve"):
        solution = solve(backend, observed, spline, penalty, solver, start)
    if not solution.converged:
        monitor.warn(
            f"the fit did not converge in {solution.iterations} iterations (its last change was "
            f"{solution.history[-1][1]:.1e}); allow more iterations, or a larger tolerance"
        )
    return Estimate(spline, penalty, solution, trials)


def solve(
    backend: Backend, observed: Observed, spline: Spline, penalty: Penalty, solver: Solver, start: Array | None = None
) -> Solution:
    """The minimiser for one penalty, from `start` or a guess."""
    start = starts.from_counts(backend, observed, spline.knots) if start is None else start
    kind, tolerance = SOLVERS[solver.name]
    method = kind(backend, observed.problem(backend, spline), start)
    limit = () if solver.max_iterations is None else (solver.max_iterations,)
    return method.solve(penalty, tolerance if solver.tolerance is None else solver.tolerance, *limit)


def _choose(
    backend: Backend, observed: Observed, request: Request, monitor: Monitor
) -> tuple[Spline, Penalty, tuple[Trial, ...], Array | None]:
    """The spline, the penalty, the trials, and a start for the fit where the search gives one."""
    wanted, q = request.spline.knots, request.spline.quadrature
    sample, share = search_sample(backend, observed)
    # Knots are counted over the whole domain here, also where the sample is only a share of its first axis.
    stretch = [1 / share] + [1.0] * (wanted.ndim - 1)
    most = [
        min(round(size / by), max(nodes // q, 1))
        for size, by, nodes in zip(wanted.shape, stretch, sample.mesh.shape, strict=True)
    ]

    def whole(shape: tuple[int, ...] | list[int]) -> list[float]:
        return [size * by for size, by in zip(shape, stretch, strict=True)]

    given = Penalty(request.lam or 1.0, tuple(scale or 1.0 for scale in request.scales))
    there = converted(given, wanted.shape, whole(most))
    narrowed = replace(
        request,
        spline=replace(request.spline, knots=wanted.resized(most)),
        lam=request.lam and there.lam,
        scales=tuple(old and new for old, new in zip(request.scales, there.scales, strict=True)),
    )
    choice = search(backend, splits_of(sample), narrowed, monitor)

    found = whole(choice.knots.shape)
    knots = wanted.resized(np.minimum(np.rint(found), wanted.shape).tolist()) if request.choose_knots else wanted
    chosen = converted(choice.penalty, found, knots.shape)
    scales = tuple(old or new for old, new in zip(request.scales, chosen.scales, strict=True))
    penalty = replace(chosen, lam=chosen.lam if request.lam is None else request.lam, scales=scales)
    if request.lam is None and knots.ndim > 2 and knots.size > 1.5 * math.prod(found):
        # Beyond two dimensions a spike costs less the finer the knots are, until each event gets one of its own.
        least = _SPIKELESS * observed.event_weight / sum(scale**2 for scale in scales)
        penalty = replace(penalty, lam=max(penalty.lam, least))
    trials = tuple(replace(trial, knots=tuple(map(round, whole(trial.knots)))) for trial in choice.trials)
    mean_fit = sum(choice.fits) / len(choice.fits)
    start = starts.from_coefficients(backend, mean_fit, choice.knots, knots) if share == 1 else None
    return replace(request.spline, knots=knots), penalty, trials, start


def search_sample(backend: Backend, observed: Observed) -> tuple[Observed, float]:
    """The events on a mesh small enough to search, and the share of the first axis that it covers."""
    mesh = observed.mesh
    if mesh.size > _QUICK_SEARCH_NODES:
        mesh = mesh.halved(max(mesh.size * observed.crowding() / _EVENTS_IN_A_NODE, _QUICK_SEARCH_NODES))
    sample = observed.on(backend, mesh).busiest(backend, max(_MOST_SEARCH_NODES * mesh.shape[0] // mesh.size, 16))
    return sample, sample.mesh.size / mesh.size
