"""What a method hands back, and the method that is only a spline fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.estimate import Estimate, estimate
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._rebin import sinogram
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.residual import Residual
from rdsrebin._rebin.results import Lesion, Resolution, SinogramModel, Trial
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
    residual: Residual | None = None
    """What it leaves of the counts, once it is `finished`."""
    resolution: Resolution | None = None
    lesions: tuple[Lesion, ...] = ()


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
    if nodes == grid.mesh(boundary) and guide is None and fit.spline.degree < 2:  # Each bin is then one node.
        backend.xp.minimum(values, np.float32(model.ceiling), out=values)
        values *= np.float32(knots.size / nodes.size)
        return Rebinned(values, values, spline)
    return Rebinned(sinogram.evaluate(backend, model, grid, grid), values * (knots.size / nodes.size), spline)


def rds(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    fit = estimate(backend, frame.observed, plan.request, plan.solver, monitor)
    return from_spline(backend, plan, frame.observed, fit)
