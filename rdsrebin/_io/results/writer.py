"""Writes every file of a result, taking the frames as they come so that memory does not grow with their number."""

import math
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._io.results import names
from rdsrebin._io.results.report_data import ReportData, report_data_of
from rdsrebin._io.results.stored import to_json, write_sinograms
from rdsrebin._io.results.summary import frame_facts, summarise, warn_of_uneven_frames
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings
from rdsrebin._settings.dump import as_yaml
from rdsrebin._version import __version__


@dataclass(frozen=True)
class Origin:
    """Where a result comes from."""

    started: float
    """A reading of `time.perf_counter` when the work began."""
    inputs: list[dict[str, Any]]
    """Fingerprints of the input files, from before they were read."""
    fitted_grid: SinogramGrid
    derived_from: str | None = None
    """The result that this one was made from, in place of events."""
    report_data: ReportData | None = None
    """That result's, if it still applies."""


def require_space(folder: Path, settings: Settings, grid: SinogramGrid, frames: int) -> None:
    """Refuse a result whose uncompressed sinograms alone would not fit."""
    copies = (
        frames * (1 + len({"npy", "interfile"} & {*settings.export}) + ("interfile" in settings.export and frames > 1))
        + 1
    )
    copies += frames * bool(settings.bootstrap) * (1 + (settings.bootstrap or 0) * bool(settings.recon))
    copies += frames * (settings.scatter == "auto")
    size, free = 4 * copies * math.prod(grid.shape), shutil.disk_usage(folder)
    if free.total and size > free.free:
        raise InputError(
            f"{folder} has {free.free / 1e6:,.1f} MB free, and the result needs over {size / 1e6:,.1f} MB. "
            "Free some space, or choose another --out."
        )


def write_result(
    staging: Path, settings: Settings, study: Study, fits: Iterable[FrameFit], origin: Origin, monitor: Monitor
) -> dict[str, Any]:
    """Write the files of `names.files_of(settings)` in `staging`, and return the summary."""
    frames, shown = _write_frames(staging, settings, study, fits, origin, monitor)
    warn_of_uneven_frames(frames, monitor)
    if settings.recon:
        from rdsrebin._io.bids import image_sidecar

        sidecar = image_sidecar(settings, study, [frame["decay_factor"] for frame in frames], frames[0]["details"])
        (staging / names.SIDECAR).write_text(to_json(sidecar, indent=2) + "\n")
    (staging / names.RUN).write_text(as_yaml(settings, _heading(origin)), "utf-8")
    if shown:
        with monitor.timed("report"):
            from rdsrebin._io.report.result import draw_report

            summary = summarise(settings, study, frames, monitor, origin.started)
            draw_report(staging / names.REPORT, settings, study, summary, origin.fitted_grid.radius_mm, *shown)
    written = names.files_of(settings, names.listed(staging))
    sizes = {name: (staging / name).stat().st_size for name in written if name != names.SUMMARY}
    summary = summarise(settings, study, frames, monitor, origin.started) | {
        "inputs": origin.inputs,
        "derived_from": origin.derived_from,
        "files": sizes | {names.SUMMARY: None},
    }
    (staging / names.SUMMARY).write_text(to_json(summary, indent=2) + "\n")
    return summary


def _write_frames(
    staging: Path, settings: Settings, study: Study, fits: Iterable[FrameFit], origin: Origin, monitor: Monitor
) -> tuple[list[dict[str, Any]], tuple[int, FrameFit, ReportData] | None]:
    """The facts of each frame and, for a report, the frame with the most events."""
    frames: list[dict[str, Any]] = []
    shown: tuple[int, FrameFit, ReportData] | None = None
    add_images = exports = None
    with ExitStack() as files:
        sinograms = files.enter_context(write_sinograms(staging / names.SINOGRAM, settings, study, origin.fitted_grid))
        if settings.recon:
            add_images = _image_files(files, staging, settings, study)
        if settings.export:
            from rdsrebin._io.exports import SinogramExports

            exports = files.enter_context(
                SinogramExports(
                    staging,
                    settings.export,
                    study.grid,
                    study.frames,
                    study.patient_position,
                    study.image_units,
                    monitor,
                )
            )
        for fit in fits:
            with monitor.timed("write"):
                sinograms.add(fit)
                if add_images:
                    add_images(fit)
                if exports:
                    exports.add(fit.sinogram, fit.image)
            if settings.report and (shown is None or fit.prompts > shown[1].prompts):
                light = replace(
                    fit, counts=None, expected=None, model=None, pilot=None, correction=None, deviation=None
                )
                shown = len(frames), light, origin.report_data or report_data_of(study, fit)
            frames.append(frame_facts(fit))
            del fit  # Before the next frame is fitted.
        sinograms.keep(shown[2] if shown else origin.report_data or {})
    return frames, shown


def _image_files(files: ExitStack, staging: Path, settings: Settings, study: Study) -> Callable[[FrameFit], None]:
    """Opens the image and, for a bootstrap, its deviation and replicates. Returns what adds a frame to them."""
    from rdsrebin._io.containers.nifti import NiftiWriter

    count = len(study.frames) if study.frames else None
    volumes = {names.IMAGE: count}
    if settings.bootstrap:
        volumes |= {names.IMAGE_SD: count, names.REPLICATES: settings.bootstrap * (count or 1)}
    writers = {
        name: files.enter_context(NiftiWriter(staging / name, length, study.image_units or ""))
        for name, length in volumes.items()
    }

    def add(fit: FrameFit) -> None:
        if fit.image:
            writers[names.IMAGE].add(fit.image)
        if fit.image and fit.deviation and fit.deviation.replicates is not None:
            writers[names.IMAGE_SD].add(Volume(fit.deviation.image, fit.image.affine))
            for values in fit.deviation.replicates:
                writers[names.REPLICATES].add(Volume(values, fit.image.affine))

    return add


def _heading(origin: Origin) -> str:
    repeat = "rdsrebin fit --config run.yaml --out OTHER"
    if origin.derived_from:
        return (
            f"Written by rdsrebin {__version__} for a result that was derived from {origin.derived_from}.\n"
            f"To fit the events anew with these settings: {repeat}"
        )
    return f"Written by rdsrebin {__version__}. To repeat the run: {repeat}"
