"""`--method guided`."""

from dataclasses import replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pipeline.steps.methods import METHODS, GuidedFit, Rebinned, from_spline
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.guided.fit import LEAST_EVENTS, fit_guided, fit_on_pilot
from rdsrebin._rebin.results import SinogramModel
from rdsrebin._rebin.sinogram import evaluate
from rdsrebin._settings import Settings


def guided(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    observed = frame.observed
    if observed.total < LEAST_EVENTS * observed.event_weight:
        monitor.warn(f"Fewer than {LEAST_EVENTS} events make no pilot image, so they were fitted without a guide.")
        return METHODS["rds"](backend, settings, plan, frame, monitor)
    grid, sensitivity = plan.inputs.grid, plan.inputs.sensitivity
    if frame.oblique and frame.oblique.projections.total > 0:
        with monitor.timed("pilot"):
            pilot = frame.oblique.lors.image, frame.oblique.pilot, frame.oblique.tv_weight
        fit = fit_on_pilot(backend, observed, grid, pilot, plan.request, plan.solver, monitor)
    else:
        binned = plan.sampling.nearest or (isinstance(sensitivity, SensitivityMap) and sensitivity.on_bin_centres)
        spread = 1 / 12 if binned else 1 / 6
        fit = fit_guided(backend, observed, grid, plan.request, plan.solver, settings.tv_weight, monitor, spread=spread)
    found = from_spline(backend, plan, observed, fit.correction, fit.guide)

    unit = SinogramModel(np.zeros(fit.projection.shape, np.float32), 1, settings.boundary, 1.0, np.inf, fit.projection)
    projection = evaluate(backend, unit, grid, grid)
    faint = np.float32(1e-3) * projection.max() + np.float32(1e-30)
    correction = backend.to_host((found.sinogram + faint) / (projection + faint))
    shown = GuidedFit(np.moveaxis(backend.to_host(fit.pilot), 0, -1), correction)
    return replace(found, guided=shown, details={"pilot_tv_weight": fit.tv_weight})
