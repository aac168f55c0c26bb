"""The content of summary.json."""

import math
import time
from typing import Any

from rdsrebin._io.results.records import lesion_records, resolution_record, version_for
from rdsrebin._io.results.status import essential
from rdsrebin._monitor import Monitor
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings
from rdsrebin._version import __version__

_STAGES = ("read", "select", "solve", "recon")
_OF_EACH_FRAME = ("lambda", "aspect", "z_aspect", "knots", "iterations", "prompts", "delayed", "trues")
_ALIKE = 1.2
"""Frames whose resolutions are within this ratio count as smoothed alike."""


def frame_facts(fit: FrameFit) -> dict[str, Any]:
    """What the summary says of one frame."""
    return {
        "lambda": fit.lam,
        "aspect": fit.aspect,
        "z_aspect": fit.z_aspect,
        "knots": list(fit.model.coefficients.shape) if fit.model else None,
        "iterations": fit.iterations,
        "converged": bool(fit.converged),
        "prompts": fit.prompts,
        "delayed": fit.delayed,
        "trues": fit.trues,
        "scatter_fraction": fit.scatter and fit.scatter.fraction,
        "scatter_scale": fit.scatter and fit.scatter.scale,
        "decay_factor": fit.decay_factor,
        "details": fit.details,
        "resolution_mm": resolution_record(fit),
        "lesions": lesion_records(fit),
        "format_version": version_for(fit),
    }


def warn_of_uneven_frames(frames: list[dict[str, Any]], monitor: Monitor) -> None:
    """From the `frame_facts` of a whole study."""
    widths = [[mm for mm in frame["resolution_mm"].values() if mm] for frame in frames if frame["resolution_mm"]]
    means = [math.prod(own) ** (1 / len(own)) for own in widths]
    if means and max(means) > _ALIKE * min(means):
        monitor.warn(
            f"The frames are smoothed differently, to between {min(means):.3g} and {max(means):.3g} mm, so a small "
            "region's time curve follows the counts as well as the uptake. For kinetic modelling, give --resolution MM."
        )


def summarise(
    settings: Settings, study: Study, frames: list[dict[str, Any]], monitor: Monitor, started: float
) -> dict[str, Any]:
    """With `--frames`, what belongs to a frame is a list. `started` is a reading of `time.perf_counter`."""

    def each(key: str) -> Any:
        return [frame[key] for frame in frames] if study.frames else frames[0][key]

    grid = study.grid
    seconds = dict.fromkeys(_STAGES, 0.0) | monitor.seconds | {"total": time.perf_counter() - started}
    summary = {
        "format_version": max(frame["format_version"] for frame in frames),
        "version": __version__,
        "events": {"read": study.events_read, "used": study.events_used, "dropped": dict(study.dropped)},
        "method": settings.method,
        **{key: each(key) for key in _OF_EACH_FRAME},
        "converged": all(frame["converged"] for frame in frames),
        "details": each("details"),
        **{key: each(key) for key in ("resolution_mm", "lesions", "scatter_fraction", "scatter_scale")},
        "device": study.device,
        "seconds": {stage: round(value, 6) for stage, value in seconds.items()},
        "warnings": list(monitor.warnings),
        "shape": [*([len(frames)] if study.frames else []), *grid.shape],
        "radius_mm": grid.radius_mm,
        "z_range_mm": grid.z_range_mm,
        "time_span_s": study.time_span_s,
        "frames": study.frames and [{"start_s": start, "duration_s": length} for start, length in study.frames],
        "image_units": study.image_units if settings.recon else None,
        "settings": essential(settings),
    }
    return _strict(summary)


def _strict(value: Any) -> Any:
    """Only what JSON has: no tuples, no NumPy numbers, and null for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
