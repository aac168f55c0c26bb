"""From a fit to an image with its place and its unit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.decay import decay_factor, half_life_of
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.orientation import to_ras
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._settings import Settings
from rdsrebin._types import Array

_MAX_HALF_LIVES = 40
"""Beyond this many, a frame holds nothing of the nuclide, so the half-life or its unit is wrong."""


@dataclass(frozen=True)
class Views:
    """A sinogram on the host, and what is known of its noise."""

    grid: SinogramGrid
    sinogram: Array
    sensitivity: Array | None = None
    """None for a sinogram from elsewhere, whose noise has to be read from its values."""
    event_weight: float = 1.0
    first_angle: float = 0.0


def image_units(settings: Settings, grid: SinogramGrid) -> str | None:
    """The unit of the image's values; None without an image."""
    if not settings.recon:
        return None
    if settings.calibration:
        return "Bq/mL"
    return "counts/mm^3" if grid.slices > 1 else "counts/mm^2"


def check_image_settings(settings: Settings, has_times: bool) -> None:
    """Refuse, before the work, what `add_image` could not do after it."""
    if not settings.recon:
        return
    if (_half_life_s(settings) or settings.calibration) and not has_times:
        flag = "--calibration" if settings.calibration else "--nuclide" if settings.nuclide else "--half-life"
        raise InputError(f"{flag} needs the scan's duration, but the events have no times. Add them, or drop {flag}.")


def add_image(
    fit: FrameFit,
    study: Study,
    frame: int,
    settings: Settings,
    backend: Backend,
    monitor: Monitor,
    events: Frame | None,
) -> FrameFit:
    """The fit with the image that the settings ask for, if any. Only em-tv needs the `events`."""
    if not settings.recon:
        return fit
    grid = study.grid
    decay, calibration = _time_factors(settings, study, frame)
    views = Views(grid, fit.sinogram, study.sensitivity, fit.event_weight)
    voxels, details = reconstruct(backend, views, settings, monitor, events)
    image = place_image(voxels, grid, study.patient_position, (decay or 1.0) * calibration)
    return replace(fit, image=image, decay_factor=decay, details={**fit.details, **details})


def reconstruct(
    backend: Backend, views: Views, settings: Settings, monitor: Monitor, frame: Frame | None = None
) -> tuple[Array, dict[str, Any]]:
    """Events in each voxel (z, x, y) on the host, and what was chosen on the way."""
    grid, size = views.grid, settings.image_size or views.grid.bins
    sinogram = backend.to_device(views.sinogram, np.float32).reshape(grid.slices, grid.angles, grid.bins)
    if settings.recon == "fbp":
        theta = grid.theta + views.first_angle
        events = filtered_back_projection(backend, sinogram, theta, size, settings.filter, settings.cutoff)
        return backend.to_host(events), {}

    from rdsrebin._recon import tv

    if settings.recon == "tv" or frame is None:
        noise = views.sensitivity, views.event_weight
        found = tv.from_sinogram(backend, grid, sinogram, *noise, views.first_angle, size, settings.tv_weight, monitor)
    elif frame.oblique:
        found = frame.oblique.em_tv(ImageGrid.over(grid, size))
    else:
        found = tv.from_events(backend, grid, frame.observed, size, settings.tv_weight, monitor)
    return backend.to_host(found[0]), {"tv_weight": found[1]}


def place_image(events: Array, grid: SinogramGrid, patient_position: str | None, factor: float = 1.0) -> Volume:
    """Events per voxel (z, x, y) over the grid's extent, as `factor` × events per mm² (mm³ with slices) in space."""
    size = events.shape[-1]
    pixel_mm = 2 * grid.radius_mm / size
    thickness_mm = grid.slice_thickness_mm or pixel_mm
    affine = np.diag([pixel_mm, pixel_mm, thickness_mm, 1.0])
    affine[:3, 3] = (pixel_mm / 2 - grid.radius_mm, pixel_mm / 2 - grid.radius_mm, grid.z[0])
    voxel = pixel_mm**2 * (thickness_mm if grid.slices > 1 else 1.0)
    return Volume(np.moveaxis(events * np.float32(factor / voxel), 0, -1), to_ras(patient_position) @ affine)


def _half_life_s(settings: Settings) -> float | None:
    return half_life_of(settings.nuclide) if settings.nuclide else settings.half_life


def _time_factors(settings: Settings, study: Study, frame: int) -> tuple[float | None, float]:
    """The decay factor back to the first event, if asked for, and the factor from counts to the image's unit."""
    check_image_settings(settings, study.time_span_s is not None)
    half_life_s = _half_life_s(settings)
    if study.time_span_s is None or not (half_life_s or settings.calibration):
        return None, 1.0
    scan_s = study.time_span_s[1] - study.time_span_s[0]
    start_s, duration_s = study.frames[frame] if study.frames else (0.0, scan_s)
    if start_s < scan_s:  # A frame that outlasts the scan counted only until the scan ended.
        duration_s = min(duration_s, scan_s - start_s)
    if settings.calibration and duration_s <= 0:
        raise InputError("--calibration needs the scan's duration, but all events have one time. Drop --calibration.")
    if half_life_s and start_s + duration_s > _MAX_HALF_LIVES * half_life_s:
        raise InputError(
            f"The scan lasts {(start_s + duration_s) / half_life_s:.0f} half-lives of {half_life_s:g} s. "
            "Check --nuclide or --half-life (in seconds), and the unit of the events' times."
        )
    decay = decay_factor(half_life_s, start_s, duration_s) if half_life_s else None
    return decay, settings.calibration / duration_s if settings.calibration else 1.0
