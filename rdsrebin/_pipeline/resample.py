"""Evaluates a stored fit on another grid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._io.results.stored import StoredResult, open_result
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.sensitivity import extrapolated, regridded
from rdsrebin._pipeline.derived import derive, derived_settings
from rdsrebin._pipeline.output import Outcome
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.grid import require_room
from rdsrebin._pipeline.steps.images import add_image, check_image_settings, image_units
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._rebin.sinogram import evaluate
from rdsrebin._settings import Settings
from rdsrebin._settings.dump import absolute
from rdsrebin._settings.schema import SPLINE_METHODS


def resample(result: Path, given: Mapping[str, Any], monitor: Monitor) -> Outcome:
    """Write the fit of `result` on the grid that `given` changes. Its other settings carry over."""
    with open_result(result) as stored:
        out = given.get("out") or Path(f"{absolute(stored.path.parent).name}_resampled")
        settings = derived_settings(stored, {**given, "out": out})
        grid = _new_grid(stored, given)
        if settings.recon == "em-tv":
            if "recon" in given:
                raise InputError("--recon em-tv needs the events, which a result does not hold. Use fbp or tv.")
            monitor.notice("The em-tv image needs the events, so it is left out. --fbp gives an image.")
            settings = replace(settings, recon=None)
        require_room(settings, grid.slices, grid.angles, grid.bins)
        check_image_settings(settings, stored.study.time_span_s is not None)
        backend = backend_for(settings, grid, monitor)
        study = _new_study(backend, stored.study, grid, settings)
        return Outcome(out, derive(stored, settings, study, _fits(backend, stored, study, settings, monitor), monitor))


def _new_grid(stored: StoredResult, given: Mapping[str, Any]) -> SinogramGrid:
    old, where = stored.study.grid, stored.path.parent
    if stored.settings.method not in SPLINE_METHODS:
        raise InputError(
            f"{where} was made by --method {stored.settings.method}, which stores no function to evaluate. "
            "Run `rdsrebin fit` with the new grid."
        )
    fields = {"angles": "angles", "bins": "bins", "slices": "slices", "radius": "radius_mm", "z_range": "z_range_mm"}
    grid = replace(old, **{field: given[name] for name, field in fields.items() if given.get(name)})
    if grid.radius_mm > old.radius_mm * (1 + 1e-6):
        raise InputError(f"{where} reaches only to {old.radius_mm:.6g} mm. Give a --radius within that, or fit again.")
    if stored.fitted_grid.slices == 1 and (grid.slices, grid.z_range_mm) != (1, old.z_range_mm):
        raise InputError(f"{where} is a fit of one slice. Omit --slices and --z-range, or fit again with them.")
    if old.z_range_mm and grid.z_range_mm:
        low, high = old.z_range_mm
        if grid.z_range_mm[0] < low - 1e-3 or grid.z_range_mm[1] > high + 1e-3:
            raise InputError(f"{where} spans z from {low:.6g} to {high:.6g} mm. Give a --z-range within that.")
    return grid


def _new_study(backend: Backend, old: Study, grid: SinogramGrid, settings: Settings) -> Study:
    on_device = regridded(backend, old.sensitivity, old.grid, grid)
    sensitivity = backend.to_host(on_device)
    return replace(
        old,
        grid=grid,
        sensitivity=sensitivity,
        unmeasured=sensitivity == 0,
        extrapolated=backend.to_host(extrapolated(backend, on_device, grid)),
        image_units=image_units(settings, grid),
    )


def _fits(
    backend: Backend, stored: StoredResult, study: Study, settings: Settings, monitor: Monitor
) -> Iterator[FrameFit]:
    """As in a fit, the sum of sinogram × sensitivity is the true events, here those within the new grid."""
    old, grid = stored.study, study.grid
    for frame, fit in enumerate(stored.frames()):
        monitor.progress("resampling", frame, stored.frame_count)
        sinogram, trues = np.zeros(grid.shape, np.float32), 0.0
        if fit.model:
            means = regridded(backend, fit.sinogram * old.sensitivity, old.grid, grid)
            trues = float(means.sum(dtype=np.float64)) * _bin_volume(grid) / _bin_volume(old.grid)
            sinogram = backend.to_host(evaluate(backend, fit.model, stored.fitted_grid, grid))
            if not settings.resolution:
                sinogram *= trues / (float((sinogram * study.sensitivity).sum(dtype=np.float64)) or math.inf)
        fit = replace(fit, resolution=fit.resolution and fit.resolution.within(grid))
        if fit.scatter and fit.scatter.expected is not None:
            means = backend.to_host(regridded(backend, fit.scatter.expected, old.grid, grid))
            expected = means * np.float32(_bin_volume(grid) / _bin_volume(old.grid))
            fit = replace(fit, scatter=replace(fit.scatter, expected=expected))
        with monitor.timed("recon"):
            fit = add_image(
                replace(fit, sinogram=sinogram, trues=trues, deviation=None),
                study,
                frame,
                settings,
                backend,
                monitor,
                None,
            )
        yield fit


def _bin_volume(grid: SinogramGrid) -> float:
    return grid.bin_width_mm * (grid.slice_thickness_mm or 1.0) / grid.angles
