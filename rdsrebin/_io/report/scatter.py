"""The profiles by which the scaling of a scatter estimate is judged: outside the body, it must meet the prompts."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from rdsrebin._io.report.page import Panel
from rdsrebin._types import Array


def panels(radius_mm: float, profiles: Array) -> Iterator[Panel]:
    """`profiles` is (2, 3, bins): the prompts, randoms and scatter of the views near 0° and near 90°."""
    for degrees, own in zip((0, 90), np.asarray(profiles), strict=True):
        yield partial(_profile, radius_mm=radius_mm, degrees=degrees, counts=own)


def _profile(axes: Axes, radius_mm: float, degrees: int, counts: Array) -> None:
    prompts, randoms, scatter = counts
    s = np.linspace(-radius_mm, radius_mm, 2 * len(prompts) + 1)[1::2]
    axes.plot(s, prompts, ".", color="0.25", ms=4, label="prompts")
    axes.plot(s, randoms + scatter, color="firebrick", label="randoms + scatter" if randoms.any() else "scatter")
    if randoms.any():
        axes.plot(s, randoms, color="tab:blue", label="randoms")
    axes.set(title=f"Scatter in all slices, θ near {degrees}°", xlabel="s (mm)", ylabel="events")
    axes.set_ylim(0, 1.3 * max(prompts.max(), (randoms + scatter).max(), 1))
    axes.legend(loc="upper center", ncols=3, frameon=False, fontsize="small", columnspacing=0.8, handlelength=1.2)
