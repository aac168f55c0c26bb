"""The methods without a spline. They count events in the bins of the output, so f is the sinogram itself."""

from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density import baselines
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._pipeline.steps.rebinned import Rebinned
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._settings import Settings
from rdsrebin._types import Array


def histogram(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    with monitor.timed("solve"):
        edges = baselines.histogram_edges(backend, frame.observed, settings.histogram_rule)
        f = baselines.histogram(backend, frame.observed, edges)
    return Rebinned(f, f, details={"histogram_bins": [len(along) - 1 for along in edges]})


def kde(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    with monitor.timed("solve"):
        covariance = baselines.scott_covariance(backend, frame.observed)
        f = baselines.kde(backend, frame.observed, covariance)
    return Rebinned(f, f, details=_kernel_details(plan.inputs.grid, np.sqrt(np.diag(covariance))))


def smoothing(backend: Backend, settings: Settings, plan: Plan, frame: Frame, monitor: Monitor) -> Rebinned:
    from rdsrebin._density.smoothing import smoothed, tuned_widths

    widths = tuned_widths(backend, frame.observed, monitor)
    f = smoothed(backend, frame.observed, widths)
    return Rebinned(f, f, details=_kernel_details(plan.inputs.grid, widths))


def _kernel_details(grid: SinogramGrid, widths: Array) -> dict[str, Any]:
    """A kernel's standard deviations, from bins to the user's units."""
    steps = [("z_mm", grid.slice_thickness_mm), ("theta_deg", 180 / grid.angles), ("s_mm", grid.bin_width_mm)]
    named = zip(steps[-len(widths) :], widths, strict=True)
    return {"kernel_sd": {name: float(step * width) for (name, step), width in named}}
