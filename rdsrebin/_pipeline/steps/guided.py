"""`--method guided`."""

from dataclasses import replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.finishing import spread_of
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._pipeline.steps.rebinned import GuidedFit, Rebinned, from_spline, rds
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.guided.fit import LEAST_EVENTS, fit_guided
from rdsrebin._rebin.oblique.guide import fit_on_pilot
from rdsrebin._rebin.results import SinogramModel
from rdsrebin._rebin.sinogram import evaluate
from rdsrebin._settings import Settings


def guided(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    observed = frame.observed
    if observed.total < LEAST_EVENTS * observed.event_weight:
        monitor.warn(f"Fewer than {LEAST_EVENTS} events make no pilot image, so they were fitted without a guide.")
        return rds(backend, settings, plan, frame, monitor)
    grid = plan.inputs.grid
    if frame.oblique and frame.oblique.projections.total > 0:
        fit = fit_on_pilot(backend, frame.oblique, observed, grid, plan.request, plan.solver, monitor)
    else:
        spread = spread_of(plan)
        fit = fit_guided(backend, observed, grid, plan.request, plan.solver, settings.tv_weight, monitor, spread=spread)
    found = from_spline(backend, plan, observed, fit.correction, fit.guide)

    unit = SinogramModel(np.zeros(fit.projection.shape, np.float32), 1, settings.boundary, 1.0, np.inf, fit.projection)
    projection = evaluate(backend, unit, grid, grid)
    faint = np.float32(1e-3) * projection.max() + np.float32(1e-30)
    correction = backend.to_host((found.sinogram + faint) / (projection + faint))
    shown = GuidedFit(np.moveaxis(backend.to_host(fit.pilot), 0, -1), correction)
    return replace(found, guided=shown, details={"pilot_tv_weight": fit.tv_weight})
