"""The report of a result: the panels that it has data for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rdsrebin._io.report import curves, pictures, scatter
from rdsrebin._io.report.page import Panel, draw_page
from rdsrebin._io.results.report_data import ReportData, busiest_slice
from rdsrebin._io.results.wording import describe_events, describe_fit, describe_grid, describe_resolution
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.orientation import to_ras
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings

_MOST_WARNINGS = 5


def draw_report(
    path: Path,
    settings: Settings,
    study: Study,
    summary: dict[str, Any],
    fitted_radius_mm: float,
    frame: int,
    fit: FrameFit,
    report_data: ReportData,
) -> None:
    """Draw `fit`, which is frame number `frame` of the study. Of a volume, the busiest slice is shown."""
    plane = busiest_slice(study, fit)
    panels = [*_of_the_fit(settings, study, fit, report_data, plane), *_of_the_image(settings, study, fit, report_data)]
    if fit.scatter:
        panels += scatter.panels(fitted_radius_mm, fit.scatter.profiles)
    if study.count_rate is not None:
        panels.append(partial(curves.count_rate, study=study, frame=frame))
    if study.frames and len(study.frames) > 1:
        panels.append(partial(curves.frame_rates, study=study, trues=summary["trues"], frame=frame))
    first, *others = (item.name if isinstance(item, Path) else "Events in memory" for item in settings.events)
    draw_page(path, first + f" and {len(others)} more" * bool(others), _text(study, frame, plane, summary), panels)


def _of_the_fit(
    settings: Settings, study: Study, fit: FrameFit, report_data: ReportData, plane: int
) -> Iterator[Panel]:
    grid, at = study.grid, (plane if study.grid.slices > 1 else ...)
    counted = {name: report_data[name] for name in ("counts", "expected") if name in report_data}
    if counted:
        yield partial(pictures.counts, grid=grid, values=counted["counts"])
    yield partial(pictures.sensitivity, grid=grid, values=study.sensitivity[at], attenuated=bool(settings.mu_map))
    yield partial(pictures.fitted, grid=grid, values=fit.sinogram[at], extrapolated=study.extrapolated[at])
    if counted:
        yield partial(pictures.residual, grid=grid, **counted)
    if fit.lam is not None:
        yield partial(curves.selection, fit=fit)
    if fit.residuals:
        yield partial(curves.convergence, fit=fit)
    if counted:
        yield partial(curves.radial_profile, grid=grid, **counted)
    if "axial" in report_data:
        yield partial(curves.axial_profile, grid=_as_in_images(study), sums=report_data["axial"])
    if "correction" in report_data:
        yield partial(pictures.correction, grid=grid, values=report_data["correction"], sinogram=fit.sinogram[at])


def _of_the_image(settings: Settings, study: Study, fit: FrameFit, report_data: ReportData) -> Iterator[Panel]:
    """A volume without an image is shown by two of its projections."""
    grid = _as_in_images(study)
    if "pilot" in report_data:
        yield partial(pictures.pilot, grid=grid, values=report_data["pilot"], image=fit.image)
    if fit.image:
        focus = pictures.focus_of(fit.image)
        for view in ("transverse", "coronal", "sagittal") if grid.slices > 1 else ("transverse",):
            yield partial(
                pictures.image, volume=fit.image, focus=focus, view=view, study=study, name=settings.recon or ""
            )
    elif grid.slices > 1:
        for row in (0, grid.angles // 2):
            yield partial(pictures.projection, grid=grid, values=fit.sinogram, extrapolated=study.extrapolated, row=row)


def _as_in_images(study: Study) -> SinogramGrid:
    """The grid with the z of the image, which runs against the file's for a patient who lay head first."""
    low, high = study.grid.z_range_mm or (0, 0)
    return replace(study.grid, z_range_mm=(-low, -high)) if to_ras(study.patient_position)[2, 2] < 0 else study.grid


def _text(study: Study, frame: int, plane: int, summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The lines under the title, each with its colour."""
    lines = [
        f"Events: {describe_events(summary)}.   Sinogram: {describe_grid(summary)}.",
        f"Fit: {describe_fit(summary)}.   Made by rdsrebin {summary['version']}.",
    ]
    if resolution := describe_resolution(summary):
        lines.append(f"Resolution: {resolution}.")
    busiest = []
    if study.frames:
        start, duration = study.frames[frame]
        busiest.append(f"frame {frame + 1} of {len(study.frames)} ({start:g} to {start + duration:g} s)")
    if study.grid.slices > 1:
        busiest.append(f"slice {plane + 1} of {study.grid.slices} (z = {_as_in_images(study).z[plane]:.1f} mm)")
    if busiest:
        lines.append(f"Shown, as the busiest: {', '.join(busiest)}.")
    warnings = [f"Warning: {text}" for text in summary["warnings"]]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"summary.json has {len(warnings) - _MOST_WARNINGS} more warnings."]
    return [(line, "0.2") for line in lines] + [(line, "firebrick") for line in warnings]
