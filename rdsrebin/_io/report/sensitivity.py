"""The picture of a sensitivity map."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from rdsrebin._io.report import pictures
from rdsrebin._io.report.page import Panel, draw_page
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


def draw_sensitivity(path: Path, title: str, grid: SinogramGrid, values: Array) -> None:
    """The most sensitive slice, and the mean of the map along each axis."""
    volume = values.reshape(grid.slices, grid.angles, grid.bins)
    plane = int(volume.sum(axis=(1, 2)).argmax())
    shown = volume[plane]
    panels: list[Panel] = [
        lambda axes: pictures.sensitivity(axes, grid, shown, attenuated=False),
        lambda axes: _profile(axes, grid.s, shown.mean(axis=0), "Mean over θ", "s (mm)"),
        lambda axes: _profile(axes, np.degrees(grid.theta), shown.mean(axis=1), "Mean over s", "θ (degrees)"),
    ]
    text = f"{' × '.join(map(str, grid.shape))} bins, radius {grid.radius_mm:g} mm."
    if grid.slices > 1:
        panels.append(lambda axes: _profile(axes, grid.z, volume.mean(axis=(1, 2)), "Mean of each slice", "z (mm)"))
        text += f"   Shown, as the most sensitive: slice {plane + 1} (z = {grid.z[plane]:.1f} mm)."
    draw_page(path, title, [(text, "0.2")], panels)


def _profile(axes: Axes, places: Array, means: Array, title: str, label: str) -> None:
    axes.plot(places, means, linewidth=1)
    axes.set(title=title, xlabel=label, ylim=(0, 1.05 * means.max() or 1))
