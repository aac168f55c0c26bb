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
from rdsrebin._pet import sinogram
from rdsrebin._pet.acquisition import Acquisition
from rdsrebin._pet.results import FrameFit, SinogramModel, Trial
from rdsrebin._pet.weights import regridded
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._settings import Settings
from rdsrebin._types import Array


@dataclass(frozen=True)
class Rebinned:
    """What a method found. Arrays are on the device."""

    sinogram: Array
    """On the output grid. `fit_frame` corrects its scale."""
    on_nodes: Array
    """f of `Observed`."""
    fields: dict[str, Any] = field(default_factory=dict)
    """The fields of `FrameFit` that belong to the method."""


Method = Callable[[Backend, Settings, Plan, Observed, Monitor], Rebinned]


def fit_frame(
    backend: Backend,
    settings: Settings,
    plan: Plan,
    acquisition: Acquisition,
    frame: int,
    observed: Observed,
    monitor: Monitor,
) -> FrameFit:
    """The frame's result, scaled so that the sum of sinogram × sensitivity is its true events."""
    grid, census = plan.inputs.grid, acquisition.census
    prompts, delayed = float(census.prompts[frame]), float(census.delayed[frame])
    if not observed.total > 0:
        nothing = np.zeros(grid.shape, np.float32)
        return FrameFit(nothing, nothing, nothing, prompts, delayed, 0.0, None)

    found = METHODS[settings.method](backend, settings, plan, observed, monitor)
    expected = observed.weight * found.on_nodes
    trues = prompts
    if observed.background is not None:
        trues = true_events(observed, found)
        expected += observed.background
    scale = trues / max(_sum(found.sinogram * acquisition.sensitivity), 1e-300)
    model = found.fields.get("model")

    def on_bins(counts: Array) -> Array:
        return backend.to_host(regridded(backend, counts, grid, grid) * (counts.size / acquisition.sensitivity.size))

    values = backend.to_host(found.sinogram * np.float32(scale))
    fields = {**found.fields, "event_weight": observed.event_weight, "model": model and replace(model, scale=scale)}
    return FrameFit(values, on_bins(observed.counts), on_bins(expected), prompts, delayed, trues, **fields)


def true_events(observed: Observed, found: Rebinned) -> float:
    """The counts that are owed to what was found, and not to the background."""
    if observed.background is None:
        return observed.total
    expected = observed.weight * found.on_nodes
    return _sum(observed.counts * (expected / (expected + observed.background + np.float32(1e-30))))


def from_spline(
    backend: Backend, plan: Plan, observed: Observed, fit: Estimate, guide: Array | None = None
) -> Rebinned:
    """The result of a spline fit, whose exponential multiplies `guide` if there is one."""
    grid, nodes, knots = plan.inputs.grid, observed.mesh, fit.spline.knots
    coefficients, boundary = fit.solution.coefficients, knots.axes[-2].boundary
    model = SinogramModel(coefficients, fit.spline.degree, boundary, 1.0, np.inf, guide)
    values = sinogram.density(backend, model, grid, tuple(axis.centres for axis in nodes.axes))
    model = replace(model, ceiling=sinogram.HEADROOM * float((values * (observed.weight > 0)).max()))

    def aspects(scales: tuple[float, ...]) -> dict[str, Any]:
        return {"aspect": scales[-2], "z_aspect": scales[0] if len(scales) == 3 else None}

    iterations, residuals = zip(*fit.solution.history, strict=True)
    host_guide = None if guide is None else backend.to_host(guide)
    fields = {
        "model": replace(model, coefficients=backend.to_host(coefficients), guide=host_guide),
        "lam": fit.penalty.lam,
        **aspects(fit.penalty.scales),
        "iterations": fit.solution.iterations,
        "converged": fit.solution.converged,
        "residuals": residuals,
        "residual_iterations": iterations,
        "trials": tuple(Trial(t.knots, t.lam, score=t.score, **aspects(t.scales)) for t in fit.trials),
    }
    return Rebinned(sinogram.evaluate(backend, model, grid, grid), values * (knots.size / nodes.size), fields)


def _rds(backend: Backend, settings: Settings, plan: Plan, observed: Observed, monitor: Monitor) -> Rebinned:
    return from_spline(backend, plan, observed, estimate(backend, observed, plan.request, plan.solver, monitor))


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
