"""The guided fit from start to end. Every candidate is scored on a fold of events that did not shape it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.spline_fit import LOG_RANGE
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._backends.taps import Taps
from rdsrebin._density.estimate import Estimate, Solver, estimate, solve
from rdsrebin._density.observed import Observed
from rdsrebin._density.search import Request, Trial, converted
from rdsrebin._density.splines import Spline, interpolation
from rdsrebin._density.validation import CrossValidation, Split
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._rebin.guided.guide import Guide
from rdsrebin._rebin.guided.pilot import Pilot, plan_pilot
from rdsrebin._rebin.guided.stacking import amounts
from rdsrebin._recon.direct import direct_projections, merged_for
from rdsrebin._types import Array

LEAST_EVENTS = 200
"""Fewer cannot make a pilot in each fold."""
_ROUGH = Solver(tolerance=1e-2, max_iterations=40)
CORRECTION_KNOTS = 24
"""Along each axis, unless the user fixes the spline. Finer corrections reach the guide through the plain fit."""
_LAMBDA_STEPS = 7


@dataclass(frozen=True)
class Guided:
    """The sinogram is `guide` × exp(`correction`'s spline). Arrays are on the device."""

    correction: Estimate
    guide: Array
    pilot: Array
    """Events in each voxel (z, x, y) of the output's slices, with a pixel for each bin."""
    projection: Array
    """The pilot's, on the guide's mesh."""
    tv_weight: float


def fit_guided(
    backend: Backend,
    observed: Observed,
    grid: SinogramGrid,
    request: Request,
    solver: Solver,
    tv_weight: float | None,
    monitor: Monitor,
    *,
    spread: float = 1 / 6,
) -> Guided:
    """Fit events that are in several folds.

    Args:
        spread: the variance, in squared nodes, with which an event was shared among the nodes.
    """
    plain, counted, inner = estimate(backend, observed, request, solver, monitor), observed.mesh, backend.serial()
    with monitor.timed("select"):
        voxels, tv_weight = plan_pilot(backend, observed, grid, tv_weight, monitor)
        observed = merged_for(backend, observed, grid.radius_mm, voxels, plain.spline.nodes.shape)
        folds = range(len(observed.folds))

        def build(fold: int) -> Guide:
            training = observed.training(fold)
            own = replace(plain, solution=solve(inner, training, plain.spline, plain.penalty, _ROUGH))
            pilot = Pilot.of(inner, direct_projections(inner, training, grid.radius_mm, voxels), tv_weight)
            monitor.progress("making pilot images", fold + 1, len(folds))
            return Guide(inner, training, pilot, on_nodes(inner, own, observed.mesh), grid.radius_mm)

        guides = backend.map(build, folds)
        evidence = backend.map(lambda fold: guides[fold].evidence(observed.held_out(fold)), folds)

        def split(fold: int) -> Split:
            others = amounts(evidence[:fold] + evidence[fold + 1 :])
            return Split(observed.training(fold), observed.held_out(fold), guides[fold].combined(others)[2])

        splits, chosen = backend.map(split, folds), amounts(evidence)
        parts = zip(*backend.map(lambda guide: guide.combined(chosen), guides), strict=True)
        image, projection, guide = (sum(part) / len(folds) for part in parts)

    guided = replace(observed, sensitivity=observed.sensitivity * guide)
    correction = correct(backend, guided, splits, request, plain.spline, plain.penalty, solver, monitor)

    def blur(axis: int) -> float:
        merged = observed.mesh.shape[axis] / counted.shape[axis]
        return spread if merged == 1 else 1 / 6 + (spread + 1 / 12) * merged**2

    guide, projection = (sharpened(backend, f, (blur(-2), blur(-1)), observed.mesh, grid) for f in (guide, projection))
    return Guided(correction, guide, voxels.resampled(backend, image, ImageGrid.over(grid)), projection, tv_weight)


def on_nodes(backend: Backend, fit: Estimate, mesh: Mesh) -> Array:
    knots = fit.spline.knots
    spline = interpolation(backend, knots, mesh, fit.spline.degree)(fit.solution.coefficients)
    return backend.xp.exp(backend.xp.clip(spline, *LOG_RANGE)) * np.float32(knots.size / mesh.size)


def correct(
    backend: Backend,
    guided: Observed,
    splits: Sequence[Split],
    request: Request,
    plain: Spline,
    penalty: Penalty,
    solver: Solver,
    monitor: Monitor,
    slack: float = 0.0,
) -> Estimate:
    """The spline on the guide, with the aspect of a penalty on `plain`. λ is lowered from where the spline is flat.

    Args:
        slack: the squared error, as a share of the squared sinogram, that a smoother spline may lose to the best.
    """
    spline = plain
    if request.choose_knots:
        spline = replace(
            spline, knots=spline.knots.resized([min(size, CORRECTION_KNOTS) for size in spline.knots.shape])
        )
    penalty = converted(penalty, plain.knots.shape, spline.knots.shape)
    trials: list[Trial] = []
    if request.lam is None:
        with monitor.timed("select"):
            validation = CrossValidation(backend, splits, spline)
            while len(trials) < 3 or (len(trials) < _LAMBDA_STEPS and trials[-1].score < trials[-2].score):
                lam = math.sqrt(guided.total * guided.event_weight) / 4 ** len(trials)
                score = validation.score(replace(penalty, lam=lam))
                trials.append(Trial(spline.knots.shape, lam, penalty.scales, score))
        best = min(trial.score for trial in trials)
        penalty = replace(
            penalty, lam=next((t.lam for t in trials if t.score <= best + slack * abs(best)), trials[0].lam)
        )
    flat = backend.xp.full(spline.knots.shape, math.log(guided.mesh.size / spline.knots.size), np.float32)
    with monitor.timed("solve"):
        return Estimate(spline, penalty, solve(backend, guided, spline, penalty, solver, flat, monitor), tuple(trials))


def sharpened(backend: Backend, f: Array, blurs: tuple[float, float], mesh: Mesh, grid: SinogramGrid) -> Array:
    """Values on a mesh, less what their variance along θ and s, in nodes², and interpolating add to that of a bin."""
    steps = []
    for axis, variance in zip((-2, -1), blurs, strict=True):
        size = mesh.shape[axis]
        variance += (size < grid.shape[axis]) / 6 - min(size / grid.shape[axis], 1) ** 2 / 12
        steps.append((axis, Taps.filter(mesh.axes[axis], (-variance / 2, 1 + variance, -variance / 2))))
    return backend.xp.maximum(Regrid(backend, steps)(f), np.float32(0.5) * f)
