"""One frame's counts to its sinogram, by the method that the settings name."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.estimate import Estimate, estimate
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.model.sensitivity import regridded
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._rebin import sinogram
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.results import FrameFit, SinogramModel, Trial
from rdsrebin._settings import Settings
from rdsrebin._types import Array


@dataclass(frozen=True)
class SplineFit:
    """The spline that was fitted, and how. On the host."""

    model: SinogramModel
    lam: float
    aspect: float
    z_aspect: float | None
    converged: bool
    history: tuple[tuple[int, float], ...]
    """The iteration and the solver's stopping measure, each time that it was taken."""
    trials: tuple[Trial, ...]


@dataclass(frozen=True)
class GuidedFit:
    """What the report shows of a guide. On the host; see `FrameFit`."""

    pilot: Array
    correction: Array


@dataclass(frozen=True)
class Rebinned:
    """What a method found."""

    sinogram: Array
    """On the output grid and the device. `fit_frame` corrects its scale."""
    on_nodes: Array
    """f of `Observed`, on the device."""
    spline: SplineFit | None = None
    guided: GuidedFit | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """Its further choices, as JSON values."""


Method = Callable[[Backend, Settings, Plan, Frame, Monitor], Rebinned]


def fit_frame(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> FrameFit:
    """The frame's result, scaled so that the sum of sinogram × sensitivity is its true events."""
    grid, observed = plan.inputs.grid, frame.observed
    if not observed.total > 0:
        nothing = np.zeros(grid.shape, np.float32)
        return FrameFit(nothing, nothing, nothing, frame.prompts, frame.delayed, 0.0, None)
    found = METHODS[settings.method](backend, settings, plan, frame, monitor)

    expected = observed.sensitivity * found.on_nodes
    trues = frame.prompts
    if observed.background is not None:
        trues = true_events(observed, found)
        expected += observed.background
    scale = trues / max(_sum(found.sinogram * frame.sensitivity), 1e-300)

    def on_bins(counts: Array) -> Array:
        return backend.to_host(regridded(backend, counts, grid, grid) * (counts.size / frame.sensitivity.size))

    values = backend.to_host(found.sinogram * np.float32(scale))
    fit = FrameFit(values, on_bins(observed.counts), on_bins(expected), frame.prompts, frame.delayed, trues, None)
    fit = replace(fit, event_weight=observed.event_weight, details=found.details)
    if spline := found.spline:
        iterations, residuals = zip(*spline.history, strict=True)
        fit = replace(fit, model=replace(spline.model, scale=scale), trials=spline.trials, converged=spline.converged)
        fit = replace(fit, lam=spline.lam, aspect=spline.aspect, z_aspect=spline.z_aspect)
        fit = replace(fit, iterations=iterations[-1], residuals=residuals, residual_iterations=iterations)
    return replace(fit, pilot=found.guided.pilot, correction=found.guided.correction) if found.guided else fit


def true_events(observed: Observed, found: Rebinned) -> float:
    """The counts that are owed to what was found, and not to the background."""
    if observed.background is None:
        return observed.total
    expected = observed.sensitivity * found.on_nodes
    return _sum(observed.counts * (expected / (expected + observed.background + np.float32(1e-30))))


def from_spline(
    backend: Backend, plan: Plan, observed: Observed, fit: Estimate, guide: Array | None = None
) -> Rebinned:
    """The result of a spline fit, whose exponential multiplies `guide` if there is one."""
    grid, nodes, knots = plan.inputs.grid, observed.mesh, fit.spline.knots
    coefficients, boundary = fit.solution.coefficients, knots.axes[-2].boundary
    model = SinogramModel(coefficients, fit.spline.degree, boundary, 1.0, np.inf, guide)
    values = sinogram.density(backend, model, grid, tuple(axis.centres for axis in nodes.axes))
    model = replace(model, ceiling=sinogram.HEADROOM * float((values * (observed.sensitivity > 0)).max()))

    def aspects(scales: tuple[float, ...]) -> tuple[float, float | None]:
        return scales[-2], scales[0] if len(scales) == 3 else None

    host_guide = None if guide is None else backend.to_host(guide)
    spline = SplineFit(
        replace(model, coefficients=backend.to_host(coefficients), guide=host_guide),
        fit.penalty.lam,
        *aspects(fit.penalty.scales),
        fit.solution.converged,
        fit.solution.history,
        tuple(Trial(t.knots, t.lam, *aspects(t.scales), t.score) for t in fit.trials),
    )
    return Rebinned(sinogram.evaluate(backend, model, grid, grid), values * (knots.size / nodes.size), spline)


def _rds(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    fit = estimate(backend, frame.observed, plan.request, plan.solver, monitor)
    return from_spline(backend, plan, frame.observed, fit)


def _sum(values: Array) -> float:
    return float(values.sum(dtype=np.float64))


def _lazy(module: str, name: str) -> Method:
    """A method in another module of this package, which is loaded only if it is used."""
    return lambda *arguments: getattr(import_module(f"{__package__}.{module}"), name)(*arguments)


METHODS: dict[str, Method] = {
    "rds": _rds,
    "guided": _lazy("guided", "guided"),
    "histogram": _lazy("baselines", "histogram"),
    "kde": _lazy("baselines", "kde"),
}
