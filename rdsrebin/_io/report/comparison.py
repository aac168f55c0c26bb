"""The figure of a comparison: the counts, each method's sinogram on one colour scale, and the scores."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from rdsrebin._density.scoring import Margin
from rdsrebin._io.comparison import legend, margin_text
from rdsrebin._io.report import pictures
from rdsrebin._io.report.page import Panel, draw_page
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.comparison import Comparison
from rdsrebin._types import Array

_MOST_WARNINGS = 5
_UNITS = "events in a bin at sensitivity 1"


def draw_comparison(path: Path, title: str, comparison: Comparison, warnings: Sequence[str]) -> None:
    """Of a volume, the busiest slice is shown."""
    study, showing, entries = comparison.study, comparison.showing, comparison.entries
    grid, methods = study.grid, [entry.method for entry in entries]
    plane = int(showing.counts.reshape(grid.slices, -1).sum(axis=1).argmax())
    at = plane if grid.slices > 1 else ...
    shown = {name: values[at] for name, values in zip(methods, showing.sinograms, strict=True)}
    reference = min(entries, key=lambda entry: entry.squared_error.value).method
    if showing.truth is not None:
        shown["truth"], reference = showing.truth[at], "truth"
    masked = {name: np.ma.masked_array(values, study.extrapolated[at]) for name, values in shown.items()}
    top = pictures.scale_top(masked[reference].compressed(), 99.95)

    panels: list[Panel] = [partial(pictures.counts, grid=grid, values=showing.counts[at])]
    picture = partial(pictures.sinogram_panel, grid=grid, units=_UNITS, colours="magma", low=0, high=top)
    panels += [partial(picture, values=values, title=name) for name, values in masked.items()]
    panels.append(partial(_profiles, grid=grid, sinograms=masked, top=top))
    for margins, factor, name, units in (
        ([entry.likelihood for entry in entries], 1, "Held-out likelihood lost", "nats behind the best"),
        ([entry.squared_error for entry in entries], 100, "Held-out excess error", "% of the squared sinogram"),
    ):
        panels.append(partial(_margins, methods=methods, margins=margins, factor=factor, title=name, units=units))
    if errors := [entry.truth_error_db for entry in entries if entry.truth_error_db is not None]:
        panels.append(partial(_truth_errors, methods=methods, errors=errors))

    busiest = [f"frame {showing.frame + 1}"] * bool(study.frames) + [f"slice {plane + 1}"] * (grid.slices > 1)
    lines = [(legend(comparison) + f" Shown, as the busiest: {', '.join(busiest)}." * bool(busiest), "0.2")]
    draw_page(path, title, lines + [(f"Warning: {text}", "firebrick") for text in warnings[:_MOST_WARNINGS]], panels)


def _profiles(axes: Axes, grid: SinogramGrid, sinograms: dict[str, Array], top: float) -> None:
    row = grid.angles // 3
    for name, values in sinograms.items():
        style = (
            {"color": "black", "linestyle": ":"} if name == "truth" else {"alpha": 0.45 if name == "histogram" else 1}
        )
        axes.plot(grid.s, values[row], label=name, linewidth=1.1, **style)
    title = f"Profiles at θ = {np.degrees(grid.theta[row]):.0f}°"
    axes.set(title=title, xlabel="s (mm)", ylabel=_UNITS, ylim=(0, 1.4 * top))
    axes.legend(ncols=2, loc="upper center")


def _margins(axes: Axes, methods: list[str], margins: list[Margin], factor: float, title: str, units: str) -> None:
    values, errors = factor * np.array([(margin.value, margin.standard_error) for margin in margins]).T
    _bars(axes, methods, values, errors, [margin_text(margin, factor) for margin in margins])
    axes.set(title=title, xlabel=units, xlim=(0, 1.05 * (values + errors).max() or 1))


def _truth_errors(axes: Axes, methods: list[str], errors: list[float]) -> None:
    _bars(axes, methods, 100 * 10 ** (np.array(errors) / 20), None, [f"{error:.2f} dB" for error in errors])
    axes.set(title="Error against the truth", xlabel="RMS, % of the truth's")


def _bars(axes: Axes, methods: list[str], values: Array, errors: Array | None, labels: list[str]) -> None:
    """A bar for each method, in the colour of its profile, under its name and number."""
    places = np.arange(len(methods))
    axes.barh(places, values, 0.4, xerr=errors, color=[f"C{place}" for place in places])
    for place, method, label in zip(places, methods, labels, strict=True):
        axes.text(0.02, place - 0.27, f"{method}: {label}", transform=axes.get_yaxis_transform())
    axes.set(yticks=[], ylim=(len(methods) - 0.6, -0.7))
    axes.locator_params("x", nbins=4)
