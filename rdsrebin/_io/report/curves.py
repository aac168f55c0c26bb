"""The report's graphs."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.results import FrameFit, Study, Trial
from rdsrebin._types import Array
from rdsrebin._wording import dimensions

_FIT, _DATA, _MARK = "C0", "0.55", "C3"
_TRIAL_STYLES = ("oC0", "sC1", "^C2", "vC4", "DC5", "PC7", "XC9")


def selection(axes: Axes, fit: FrameFit) -> None:
    """A valley for each set of knots: the held-out score against the smoothing, at the best aspects that were tried."""
    trials = [trial for trial in fit.trials if np.isfinite(trial.score)]
    if not trials:
        axes.set(title="Choice of λ", xticks=[], yticks=[])
        axes.text(0.5, 0.5, f"λ = {fit.lam:.3g}\n\nNo search was made.", ha="center", va="center", size=11, color="0.3")
        return
    best = min(trials, key=lambda trial: trial.score)
    points = [(_smoothing(trial) / _smoothing(best), trial.score - best.score) for trial in trials]
    grids = sorted({trial.knots for trial in trials}, key=lambda knots: (knots != best.knots, -math.prod(knots)))
    for knots, style in zip(grids, cycle(_TRIAL_STYLES)):
        own = sorted(point for point, trial in zip(points, trials, strict=True) if trial.knots == knots)
        axes.plot(*np.transpose(own), style, ms=3, alpha=0.3)
        axes.plot(*np.transpose(_valley(own)), "-" + style, ms=4, lw=1.1, label=dimensions(knots))
    axes.plot(1, 0, "*", color=_MARK, ms=11)
    reach = max(loss for _, loss in points) or 1.0
    axes.set_yscale("function", functions=(lambda y: np.sign(y) * np.sqrt(abs(y)), lambda y: y * abs(y)))
    axes.set(ylim=(-0.003 * reach, 2 * reach), yticks=[float(f"{share * reach:.1g}") for share in (0, 0.03, 0.25, 1)])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xscale("log")
    _plain_log_ticks(axes.xaxis)
    axes.legend(loc="upper center", ncols=2, title="knots (pale: other aspects)", title_fontsize=8, columnspacing=1)
    title = f"Choice of λ: {fit.lam:.3g}"
    _finish(axes, title=title, xlabel="smoothing, relative to the best ★", ylabel="held-out score above the best")


def convergence(axes: Axes, fit: FrameFit) -> None:
    steps = fit.residual_iterations or range(1, len(fit.residuals) + 1)
    axes.plot(steps, np.maximum(fit.residuals, 1e-12), color=_FIT if fit.converged else _MARK, marker="o", ms=3)
    axes.set_yscale("log")
    _plain_log_ticks(axes.yaxis)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    title = f"{'Converged in' if fit.converged else 'NOT converged after'} {fit.iterations} iterations"
    _finish(axes, title=title, xlabel="iteration", ylabel="relative change of the fit")


def radial_profile(axes: Axes, grid: SinogramGrid, counts: Array, expected: Array) -> None:
    rows = max(grid.angles // 12, 1)
    _compare(axes, grid.s, counts[:rows].sum(0), expected[:rows].sum(0))
    _finish(axes, title=f"Profile, θ = 0 to {180 * rows / grid.angles:.0f}°", xlabel="s (mm)", ylabel="prompts")


def axial_profile(axes: Axes, grid: SinogramGrid, sums: Array) -> None:
    """`sums` holds the counts and the expected counts of each slice."""
    _compare(axes, grid.z, *sums)
    _finish(axes, title="Axial profile", xlabel="z (mm)", ylabel="prompts in a slice")


def count_rate(axes: Axes, study: Study, frame: int) -> None:
    """Over the whole file, with the edges of the frames, and the frame on show shaded."""
    axes.plot(*study.count_rate or (), color=_FIT, lw=1)
    if study.frames:
        edges = sorted({edge for start, duration in study.frames for edge in (start, start + duration)})
        axes.vlines(edges, 0, 1, "0.8", lw=0.6, transform=axes.get_xaxis_transform(), zorder=0)
        axes.axvspan(study.frames[frame][0], sum(study.frames[frame]), color=_MARK, alpha=0.12, lw=0)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    _finish(axes, title="Count rate", xlabel="time from the first event (s)", ylabel="events per second")


def frame_rates(axes: Axes, study: Study, trues: Sequence[float], frame: int) -> None:
    """A frame that outlasts the scan is drawn up to the scan's end."""
    (start, duration), (first, last) = np.transpose(study.frames or ()), study.time_span_s or (0, np.inf)
    duration = np.where(start < last - first, np.minimum(duration, last - first - start), duration)
    colours = [_MARK if number == frame else _FIT for number in range(len(trues))]
    axes.bar(start, np.asarray(trues, float) / duration, duration, align="edge", color=colours, ec="white", lw=0.5)
    _finish(axes, title="Fitted trues by frame", xlabel="time from the first event (s)", ylabel="trues per second")


def _smoothing(trial: Trial) -> float:
    """The geometric mean over the axes of the penalty's strength, in a unit that does not depend on the knots."""
    power = 2 / len(trial.knots)
    return trial.lam * (trial.aspect * (trial.z_aspect or 1)) ** power * math.prod(trial.knots) ** (1 - power)


def _valley(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Of sorted (smoothing, score), the lowest, and those that are lower than all further out on their side."""
    lowest = min(points, key=lambda point: point[1])
    return [
        (x, y)
        for x, y in points
        if not any(v < y and (u <= 1.01 * x if x < lowest[0] else u >= 0.99 * x) for u, v in points)
    ]


def _compare(axes: Axes, positions: Array, counts: Array, expected: Array) -> None:
    axes.plot(positions, counts, ".", color=_DATA, ms=3, label="counts")
    axes.plot(positions, expected, color=_FIT, lw=1, label="predicted")
    axes.set_ylim(0, 1.12 * axes.get_ylim()[1])
    axes.legend(loc="upper center", ncols=2)


def _plain_log_ticks(axis: Any) -> None:
    """Labels such as 0.01, which need none of Matplotlib's slow typesetting."""
    low, high = axis.get_view_interval()
    if high < 10 * low:
        middle = (low * high) ** 0.5
        axis.set_view_interval(middle / 3.2, middle * 3.2)
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def _finish(axes: Axes, **labels: str) -> None:
    axes.set(**labels)
    for locator in (axes.xaxis.get_major_locator(), axes.yaxis.get_major_locator()):
        if isinstance(locator, MaxNLocator):
            locator.set_params(nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
    box = axes.get_position()  # A graph has no colour bar, and takes some of its room.
    axes.set_position((box.x0 + 0.1 * box.width, box.y0, 1.12 * box.width, box.height))
