"""One frame's counts to its sinogram, by the method that the settings name."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.model.sensitivity import regridded
from rdsrebin._pipeline.steps.finishing import finished, warn_of_misfit
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._pipeline.steps.rebinned import Rebinned, rds
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.results import FrameFit
from rdsrebin._settings import Settings
from rdsrebin._types import Array

Method = Callable[[Backend, Settings, Plan, Frame, Monitor], Rebinned]


def fit_frame(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> FrameFit:
    """The frame's result, scaled so that the sum of sinogram × sensitivity is its true events, unless it is linear."""
    grid, observed = plan.inputs.grid, frame.observed
    if not observed.total > 0:
        nothing = np.zeros(grid.shape, np.float32)
        return FrameFit(nothing, nothing, nothing, frame.prompts, frame.delayed, 0.0, None)
    found = METHODS[settings.method](backend, settings, plan, frame, monitor)
    with monitor.timed("finish"):
        found = finished(backend, settings, plan, frame, found, monitor)
        if found.spline and found.residual:
            warn_of_misfit(backend, found.residual, frame.index if plan.inputs.frames else None, monitor)

    expected = observed.sensitivity * found.on_nodes
    trues = frame.prompts
    if observed.background is not None:
        trues = true_events(observed, found)
        expected += observed.background
    scale = trues / max(_sum(found.sinogram * frame.sensitivity), 1e-300)
    if settings.resolution:  # Blurring carries events to other sensitivities, and must not be made up for.
        scale, trues = 1.0, _sum(observed.trues)

    def on_bins(counts: Array) -> Array:
        if counts.shape == grid.shape:
            return backend.to_host(counts)
        return backend.to_host(regridded(backend, counts, grid, grid) * (counts.size / frame.sensitivity.size))

    values = backend.to_host(found.sinogram * np.float32(scale))
    fit = FrameFit(values, on_bins(observed.counts), on_bins(expected), frame.prompts, frame.delayed, trues, None)
    fit = replace(fit, event_weight=observed.event_weight, details=found.details)
    fit = replace(fit, resolution=found.resolution, lesions=found.lesions)
    if spline := found.spline:
        iterations, residuals = zip(*spline.history, strict=True)
        fit = replace(fit, model=replace(spline.model, scale=scale), trials=spline.trials, converged=spline.converged)
        fit = replace(fit, lam=spline.lam, aspect=spline.aspect, z_aspect=spline.z_aspect)
        fit = replace(fit, iterations=iterations[-1], residuals=residuals, residual_iterations=iterations)
    return replace(fit, pilot=found.guided.pilot, correction=found.guided.correction) if found.guided else fit


def true_events(observed: Observed, found: Rebinned) -> float:
    """The counts less the background, which is unbiased; but never nothing.

    The fit's own share of them is too high, since a fit cannot go negative and so takes up the background's noise.
    """
    if observed.background is None:
        return observed.total
    expected = observed.sensitivity * found.on_nodes
    share = _sum(observed.counts * (expected / (expected + observed.background + np.float32(1e-30))))
    return max(observed.total - _sum(observed.background), 0.1 * share)


def _sum(values: Array) -> float:
    return float(values.sum(dtype=np.float64))


def _lazy(module: str, name: str) -> Method:
    """A method in another module of this package, which is loaded only if it is used."""
    return lambda *arguments: getattr(import_module(f"{__package__}.{module}"), name)(*arguments)


METHODS: dict[str, Method] = {
    "rds": rds,
    "guided": _lazy("guided", "guided"),
    "histogram": _lazy("baselines", "histogram"),
    "kde": _lazy("baselines", "kde"),
}
