"""The methods without a spline. They count events in the bins of the output, so f is the sinogram itself."""

from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density import baselines
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pipeline.steps.methods import Rebinned
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._settings import Settings
from rdsrebin._types import Array


def histogram(backend: Backend, settings: Settings, plan: Plan, observed: Observed, monitor: Monitor) -> Rebinned:
    with monitor.timed("solve"):
        edges = baselines.histogram_edges(backend, observed, settings.histogram_rule)
        f = baselines.histogram(backend, observed, edges)
    return Rebinned(f, f, {"details": {"histogram_bins": [len(along) - 1 for along in edges]}})


def kde(backend: Backend, settings: Settings, plan: Plan, observed: Observed, monitor: Monitor) -> Rebinned:
    with monitor.timed("solve"):
        covariance = baselines.scott_covariance(backend, observed)
        f = baselines.kde(backend, observed, covariance)
    return Rebinned(f, f, _kernel_fields(plan.inputs.grid, np.sqrt(np.diag(covariance))))


def smoothing(backend: Backend, settings: Settings, plan: Plan, observed: Observed, monitor: Monitor) -> Rebinned:
    from rdsrebin._density.smoothing import smoothed, tuned_widths

    widths = tuned_widths(backend, observed, monitor)
    f = smoothed(backend, observed, widths)
    return Rebinned(f, f, _kernel_fields(plan.inputs.grid, widths))


def _kernel_fields(grid: SinogramGrid, widths: Array) -> dict[str, Any]:
    """A kernel's standard deviations, from bins to the user's units."""
    steps = [("z_mm", grid.slice_thickness_mm), ("theta_deg", 180 / grid.angles), ("s_mm", grid.bin_width_mm)]
    named = zip(steps[-len(widths) :], widths, strict=True)
    return {"details": {"kernel_sd": {name: float(step * width) for (name, step), width in named}}}
