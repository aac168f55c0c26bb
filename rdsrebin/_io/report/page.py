"""Chooses the panels that a result has data for, and lays them out on one page."""

import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rdsrebin._io.report import curves, pictures
from rdsrebin._io.results.wording import describe_events, describe_fit, describe_grid
from rdsrebin._pet.results import FrameFit, Study
from rdsrebin._settings import Settings

Panel = Callable[[Axes], None]

_COLUMNS = 4
_CELL_IN = (4.1, 3.7)
_AXES_IN = (0.72, 0.62, 2.72, 2.68)
"""Left, bottom, width and height of a panel within its cell."""
_LINE_IN = 0.21
_MOST_WARNINGS = 5
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # A fixed place saves measuring every label.
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.parse_math": False,  # File names may hold a $.
}


def draw_report(
    path: Path, settings: Settings, study: Study, frame: int, fit: FrameFit, summary: dict[str, Any]
) -> None:
    """Draw `fit`, which is frame number `frame` of the study. Of a volume, the busiest slice is shown."""
    plane = _busiest_slice(study, fit)
    panels = list(_panels(settings, study, frame, fit, plane, summary))
    lines = _text(study, frame, plane, summary)
    columns = min(_COLUMNS, max(len(panels), 3))
    rows = math.ceil(len(panels) / columns)
    width, height = columns * _CELL_IN[0] + 0.2, rows * _CELL_IN[1] + 0.65
    wrapped = [(part, colour) for line, colour in lines for part in textwrap.wrap(line, int(12.2 * width))]
    height += len(wrapped) * _LINE_IN
    with matplotlib.style.context(["default", _STYLE]), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # Scripts in file names.
        figure = Figure((width, height), dpi=100)
        figure.text(0.3 / width, 1 - 0.4 / height, _title(settings), size=14, weight="bold")
        for number, (line, colour) in enumerate(wrapped):
            figure.text(0.3 / width, 1 - (0.68 + number * _LINE_IN) / height, line, size=10, color=colour)
        for number, panel in enumerate(panels):
            row, column = divmod(number, columns)
            left, bottom = column * _CELL_IN[0] + _AXES_IN[0], (rows - 1 - row) * _CELL_IN[1] + _AXES_IN[1]
            panel(figure.add_axes((left / width, bottom / height, _AXES_IN[2] / width, _AXES_IN[3] / height)))
        FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})


def _busiest_slice(study: Study, fit: FrameFit) -> int | None:
    if study.grid.slices == 1:
        return None
    return int(np.einsum("zts,zts->z", fit.sinogram, study.sensitivity).argmax())


def _panels(
    settings: Settings, study: Study, frame: int, fit: FrameFit, plane: int | None, summary: dict[str, Any]
) -> Iterator[Panel]:
    grid, at = study.grid, (... if plane is None else plane)
    counted = fit.counts is not None
    if counted:
        yield partial(pictures.counts, grid=grid, values=fit.counts[at])
    yield partial(pictures.sensitivity, grid=grid, values=study.sensitivity[at], attenuated=bool(settings.mu_map))
    yield partial(pictures.fitted, grid=grid, values=fit.sinogram[at], extrapolated=study.extrapolated[at])
    if counted:
        yield partial(pictures.residual, grid=grid, counts=fit.counts[at], expected=fit.expected[at])
    if fit.lam is not None:
        yield partial(curves.selection, fit=fit)
    if fit.residuals:
        yield partial(curves.convergence, fit=fit)
    if counted:
        yield partial(curves.radial_profile, grid=grid, counts=fit.counts[at], expected=fit.expected[at])
        if plane is not None:
            yield partial(curves.axial_profile, grid=grid, counts=fit.counts, expected=fit.expected)
    if fit.image is not None:
        views = ("transverse", "coronal", "sagittal") if plane is not None else ("transverse",)
        for view in views:
            yield partial(pictures.image, volume=fit.image, view=view, study=study, name=settings.recon or "")
    if plane is not None:
        for row in (0,) if fit.image else (0, grid.angles // 2):
            yield partial(pictures.projection, grid=grid, values=fit.sinogram, measured=~study.extrapolated, row=row)
    if fit.pilot is not None:
        yield partial(pictures.pilot, grid=grid, values=fit.pilot, plane=plane or 0, image=fit.image)
    if fit.correction is not None:
        yield partial(pictures.correction, grid=grid, values=fit.correction[at], sinogram=fit.sinogram[at])
    if study.count_rate is not None:
        yield partial(curves.count_rate, study=study, frame=frame)
    if study.frames and len(study.frames) > 1:
        yield partial(curves.frame_rates, frames=study.frames, trues=summary["trues"], frame=frame)


def _title(settings: Settings) -> str:
    first, *others = (item.name if isinstance(item, Path) else "Events in memory" for item in settings.events)
    return textwrap.shorten(first.encode(errors="replace").decode(), 200) + f" and {len(others)} more" * bool(others)


def _text(study: Study, frame: int, plane: int | None, summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The lines under the title, each with its colour."""
    lines = [
        f"Events: {describe_events(summary)}.   Sinogram: {describe_grid(summary)}.",
        f"Fit: {describe_fit(summary)}.   rdsrebin {summary['version']}",
    ]
    busiest = []
    if study.frames:
        start, duration = study.frames[frame]
        busiest.append(f"frame {frame + 1} of {len(study.frames)} ({start:g} to {start + duration:g} s)")
    if plane is not None:
        busiest.append(f"slice {plane + 1} of {study.grid.slices} (z = {study.grid.z[plane]:.1f} mm)")
    if busiest:
        lines.append(f"Shown, as the busiest: {', '.join(busiest)}.")
    doubts = [f"Warning: {text}".encode(errors="replace").decode() for text in summary["warnings"]]
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS:] = [f"summary.json has {len(doubts) - _MOST_WARNINGS} more warnings."]
    return [(line, "0.2") for line in lines] + [(line, "firebrick") for line in doubts]
