"""What follows any method: the result is made linear or gets its lesions back, and is examined."""

from dataclasses import replace
from functools import partial

from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._pipeline.steps.rebinned import Rebinned
from rdsrebin._rebin import sinogram
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.lesions.restoring import restore
from rdsrebin._rebin.linear import linear_sinogram
from rdsrebin._rebin.oblique.linear import lacking
from rdsrebin._rebin.quality import effective_resolution, misfit
from rdsrebin._rebin.residual import Residual
from rdsrebin._rebin.results import Resolution
from rdsrebin._settings import Settings
from rdsrebin._types import Array


def finished(
    backend: Backend, settings: Settings, plan: Plan, frame: Frame, found: Rebinned, monitor: Monitor
) -> Rebinned:
    """What a method found, made linear if that is asked for; else, where λ was chosen, with its lesions restored."""
    grid, observed, spline = plan.inputs.grid, frame.observed, found.spline
    if fwhm := settings.resolution:
        missed = partial(lacking, backend, frame.binned, grid, monitor) if frame.binned else None
        values = linear_sinogram(backend, observed, found.on_nodes, grid, fwhm, spread_of(plan), missed)
        if spline:
            spline = replace(spline, model=replace(spline.model, ceiling=0.0, addition=backend.to_host(values)))
        return replace(found, sinogram=values, spline=spline, resolution=Resolution(fwhm, fwhm, fwhm).within(grid))

    residual = Residual.of(backend, observed, found.on_nodes, grid)
    found = replace(found, residual=residual, resolution=effective_resolution(backend, residual, grid))
    if not spline or settings.lam is not None:
        return found
    guides = frame.oblique if found.guided else None
    addition, lesions = restore(backend, residual, guides.binned if guides else frame.binned)
    if addition is None:
        return found

    def plus(values: Array) -> Array:
        bins = grid.resized(values.shape)
        return sinogram.with_addition(backend, values, sinogram.in_bins_of(backend, addition, grid, bins))

    values = plus(found.sinogram)
    return replace(
        found,
        sinogram=values,
        on_nodes=values if found.on_nodes is found.sinogram else plus(found.on_nodes),
        spline=replace(spline, model=replace(spline.model, addition=backend.to_host(addition))),
        lesions=lesions,
        residual=residual.less(addition),
    )


def spread_of(plan: Plan) -> float:
    """The variance, in squared nodes, with which an event was shared among the nodes."""
    sensitivity = plan.inputs.sensitivity
    binned = plan.sampling.nearest or (isinstance(sensitivity, SensitivityMap) and sensitivity.on_bin_centres)
    return 1 / 12 if binned else 1 / 6


def warn_of_misfit(backend: Backend, residual: Residual, frame: int | None, monitor: Monitor) -> None:
    if found := misfit(backend, residual):
        which = "" if frame is None else f" of frame {frame + 1}"
        z = f"z = {found.z_mm:.0f} mm, " * (residual.grid.slices > 1)
        monitor.warn(
            f"The residual{which} still holds significant structure in {found.share:.0%} of the sinogram, most at {z}"
            f"θ = {found.theta_deg:.0f}°, s = {found.s_mm:.0f} mm. The fit is too smooth there, or the sensitivity "
            "is wrong. Check the map, or give a lower --lambda or a --resolution."
        )
