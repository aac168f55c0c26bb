"""From counts to a fitted log-spline: choose what is open, then solve on all the events."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._density import apgd, starts, tracks
from rdsrebin._density.admm import Admm
from rdsrebin._density.convergence import TOLERANCE, Solution
from rdsrebin._density.observed import Observed
from rdsrebin._density.rounding import Rounding, weight_on
from rdsrebin._density.sample import search_sample
from rdsrebin._density.search import Request, Trial, converted, search
from rdsrebin._density.splines import Spline
from rdsrebin._density.validation import levelling, splits_of
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

SOLVERS: dict[str, tuple[type[Admm] | type[apgd.Apgd], float]] = {
    "admm": (Admm, TOLERANCE),
    "apgd": (apgd.Apgd, apgd.TOLERANCE),
}
"""Each with its default tolerance."""

_MOST_SCALE = 100.0
"""Event weights and sensitivities further than this from 1 are rescaled, to keep float32 sums in their range."""
_SPIKELESS = 0.75
"""The λ Σ scale² at which one event raises no bump in two dimensions. It halves with each further one."""
_LEAST_EVENTS = 20
"""Fewer cannot tell settings apart."""
_SLOW_KNOTS = 1 << 19
"""On more knots, a fit that chose its own smoothing stops once its changes are this share of its noise:"""
_NOISE_SHARE = 0.4
_LOOSEST = 0.02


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


@dataclass(frozen=True)
class _Setting:
    """What to solve, and what was learnt in choosing it."""

    spline: Spline
    penalty: Penalty
    trials: tuple[Trial, ...] = ()
    start: Array | None = None
    noise: float = 0.0
    """The relative RMS noise that the fit will have, if known."""
    coarse: Mesh | None = None
    """Knots to solve on in place of the spline's, to which the solution is then interpolated."""
    rounding: Rounding | None = None
    in_tracks: bool = False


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

    with monitor.timed("select"):
        if request.is_fixed or observed.total < _LEAST_EVENTS * observed.event_weight:
            if not request.is_fixed:
                monitor.warn(f"fewer than {_LEAST_EVENTS} events cannot choose their own smoothing; a default was used")
            lam = observed.event_weight if request.lam is None else request.lam
            scales = tuple(scale or 1.0 for scale in request.scales)
            setting = _Setting(request.spline, Penalty(lam, scales, request.schatten))
        elif request.is_sinogram and request.choose_knots and tracks.lie_in_tracks(backend, observed):
            monitor.notice("The events lie in thin tracks, as those of point sources do, so they are barely smoothed.")
            penalty = Penalty(tracks.light_lambda(observed), (1.0,) * observed.mesh.ndim, request.schatten)
            setting = _Setting(request.spline, penalty, noise=max(observed.crowding(), 1) ** -0.5, in_tracks=True)
        else:
            setting = _choose(backend, observed, request, monitor)
    with monitor.timed("solve"):
        solution = _solve_setting(backend, observed, setting, solver, monitor)
        if setting.rounding:
            knots = setting.spline.knots
            rounded = setting.rounding(backend, solution.coefficients, knots, weight_on(backend, observed, knots))
            solution = replace(solution, coefficients=rounded)
    if not solution.converged:
        monitor.warn(
            f"the fit did not converge in {solution.iterations} iterations (its last change was "
            f"{solution.history[-1][1]:.1e}); allow more iterations, or a larger tolerance"
        )
    return Estimate(setting.spline, setting.penalty, solution, setting.trials)


def solve(
    backend: Backend,
    observed: Observed,
    spline: Spline,
    penalty: Penalty,
    solver: Solver,
    start: Array | None = None,
    monitor: Monitor | None = None,
) -> Solution:
    """The minimiser for one penalty, from `start` or a guess."""
    start = starts.from_counts(backend, observed, spline.knots) if start is None else start
    kind, tolerance = SOLVERS[solver.name]
    tolerance = tolerance if solver.tolerance is None else solver.tolerance
    return kind(backend, observed.problem(backend, spline), start).solve(
        penalty, tolerance, solver.max_iterations, monitor
    )


def _solve_setting(
    backend: Backend, observed: Observed, setting: _Setting, solver: Solver, monitor: Monitor
) -> Solution:
    spline, penalty, knots = setting.spline, setting.penalty, setting.spline.knots
    if solver.tolerance is None and solver.name == "admm" and knots.size > _SLOW_KNOTS:
        solver = replace(solver, tolerance=min(max(_NOISE_SHARE * setting.noise, TOLERANCE), _LOOSEST))
    if setting.in_tracks and knots == observed.mesh:
        return _solve_on_tracks(backend, observed, setting, solver, monitor)
    if setting.coarse is None:
        return solve(backend, observed, spline, penalty, solver, setting.start, monitor)
    coarse = replace(spline, knots=setting.coarse)
    there = converted(penalty, knots.shape, coarse.knots.shape)
    solution = solve(backend, observed, coarse, there, solver, setting.start, monitor)
    return replace(solution, coefficients=starts.from_coefficients(backend, solution.coefficients, coarse.knots, knots))


def _solve_on_tracks(
    backend: Backend, observed: Observed, setting: _Setting, solver: Solver, monitor: Monitor
) -> Solution:
    """In a volume, the minimiser where the tracks run, and a smooth ratio of counts to sensitivity around them."""

    def minimiser(part: Observed) -> Solution:
        spline, start = replace(setting.spline, knots=part.mesh), starts.from_each_node(backend, part)
        return solve(backend, part, spline, setting.penalty, solver, start, monitor)

    if observed.mesh.ndim == 2:
        return minimiser(observed)
    planes, ends = tracks.reach(backend, observed)
    index = backend.to_device(planes), slice(None), slice(ends, observed.mesh.shape[-1] - ends)
    inner, outside = observed.pooled().part(*index), backend.xp.ones_like(observed.counts)
    outside[index] = 0
    background = None if observed.background is None else observed.background * outside
    rest = observed.counts[None] * outside, observed.sensitivity * outside, background, observed.event_weight
    whole = starts.from_counts(backend, Observed(observed.mesh, *rest), observed.mesh) if rest[1].any() else outside
    solution = minimiser(inner)
    whole[index] = solution.coefficients
    return replace(solution, coefficients=whole)


def _choose(backend: Backend, observed: Observed, request: Request, monitor: Monitor) -> _Setting:
    """Search on a sample of the events, and carry what is found over to the whole domain and the wanted knots."""
    wanted, q = request.spline.knots, request.spline.quadrature
    sample, shares = search_sample(backend, observed)
    most = [
        min(round(size * share), max(nodes // q, 1))
        for size, share, nodes in zip(wanted.shape, shares, sample.mesh.shape, strict=True)
    ]

    def whole(shape: tuple[int, ...] | list[int]) -> list[float]:
        """The knots on the whole domain that are spaced as these are on the sample."""
        return [size / share for size, share in zip(shape, shares, strict=True)]

    given = Penalty(request.lam or 1.0, tuple(scale or 1.0 for scale in request.scales))
    there = converted(given, wanted.shape, whole(most))
    narrowed = replace(
        request,
        spline=replace(request.spline, knots=wanted.resized(most)),
        lam=request.lam and there.lam,
        scales=tuple(old and new for old, new in zip(request.scales, there.scales, strict=True)),
    )
    splits = splits_of(sample, levelling(backend, sample) if request.is_sinogram else 1.0)
    choice = search(backend, splits, narrowed, shares, monitor)

    found = whole(choice.knots.shape)
    searched = wanted.resized(np.minimum(np.rint(found), wanted.shape).tolist())
    knots = searched if request.choose_knots else wanted
    chosen = converted(choice.penalty, found, knots.shape)
    scales = tuple(old or new for old, new in zip(request.scales, chosen.scales, strict=True))
    penalty = replace(chosen, lam=chosen.lam if request.lam is None else request.lam, scales=scales)
    # A spike costs less the finer the knots are. On knots that the events do not support, the minimiser then goes from
    # a spike on each event to a flat density with little in between.
    spiky = penalty.lam * sum(x**2 for x in scales) < _SPIKELESS * observed.event_weight / 2 ** (knots.ndim - 2)
    coarse = searched if request.lam is None and knots.ndim > 1 and knots != searched and spiky else None
    trials = tuple(replace(trial, knots=tuple(map(round, whole(trial.knots)))) for trial in choice.trials)
    start = None
    if min(shares) == 1:
        start = starts.from_coefficients(backend, sum(choice.fits) / len(choice.fits), choice.knots, coarse or knots)
    return _Setting(replace(request.spline, knots=knots), penalty, trials, start, choice.noise, coarse, choice.rounding)
