"""The report's pictures: sinograms and images, each with a colour bar."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.results import Study
from rdsrebin._types import Array

_COUNTS_IN_BLOCK = 10
"""Residuals are pooled until a typical block expects this many events, where they are close to normal."""
_VIEWS = {"transverse": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}
"""The axes that run across, up and through a view."""
_RAS = ("right", "anterior", "superior")


def counts(axes: Axes, grid: SinogramGrid, values: Array) -> None:
    _sinogram(axes, grid, values, "Raw counts", "prompts in a bin", "magma", 0, _top(values, 99.5))


def sensitivity(axes: Axes, grid: SinogramGrid, values: Array, attenuated: bool) -> None:
    title = "Sensitivity × attenuation" if attenuated else "Sensitivity"
    _sinogram(axes, grid, values, title, "detection chance", "cividis", 0, _top(values, 100))


def fitted(axes: Axes, grid: SinogramGrid, values: Array, extrapolated: Array) -> None:
    title = "Fit (grey: never measured)" if extrapolated.any() else "Fit"
    shown = np.ma.masked_array(values, extrapolated)
    _sinogram(axes, grid, shown, title, "events in a bin at sensitivity 1", "magma", 0, _top(shown.compressed(), 99.95))


def residual(axes: Axes, grid: SinogramGrid, counts: Array, expected: Array) -> None:
    typical = float(np.square(expected, dtype=float).sum() / max(expected.sum(), 1e-30))
    side = int(np.clip(math.ceil(math.sqrt(_COUNTS_IN_BLOCK / max(typical, 1e-9))), 1, max(min(counts.shape) // 12, 1)))
    seen, mean = _pooled(counts, side), _pooled(expected, side)
    title = f"Residual in {side} × {side} blocks" if side > 1 else "Residual"
    _sinogram(axes, grid, (seen - mean) / np.sqrt(mean + 0.1), title, "(counts − fit) / √fit", "RdBu_r", -4, 4)


def correction(axes: Axes, grid: SinogramGrid, values: Array, sinogram: Array) -> None:
    shown = np.ma.masked_array(values, sinogram < 0.01 * sinogram.max())
    reach = float(np.clip(_top(np.abs(shown.compressed() - 1), 99), 0.1, 1))
    _sinogram(axes, grid, shown, "Correction to the pilot", "fit / pilot's projection", "PuOr_r", 1 - reach, 1 + reach)


def projection(axes: Axes, grid: SinogramGrid, values: Array, measured: Array, row: int) -> None:
    """The fit over (z, s) at one angle."""
    shown = np.ma.masked_array(values[:, row], ~measured[:, row])
    extent = (-grid.radius_mm, grid.radius_mm, *(grid.z_range_mm or (0, 1)))
    style = {"extent": extent, "origin": "lower", "aspect": "auto"}
    _picture(axes, shown, "events in a bin at sensitivity 1", "magma", 0, _top(shown.compressed(), 99.95), **style)
    axes.set(title=f"Fit at θ = {math.degrees(grid.theta[row]):.0f}°", xlabel="s (mm)", ylabel="z (mm)")


def image(axes: Axes, volume: Volume, view: str, study: Study, name: str) -> None:
    """One of three orthogonal views through the centre of the activity."""
    values = np.atleast_3d(volume.values)
    across, up, through = _VIEWS[view]
    step = math.ceil((values.size / 1e6) ** 0.5)
    top = _top(values[::step, ::step], 99.8)
    profile = (
        np.clip(values, 0.3 * top, top).sum((across, up), dtype=float) - 0.3 * top * values.size / values.shape[through]
    )
    index = int(np.searchsorted(np.cumsum(np.maximum(profile, 0)), np.maximum(profile, 0).sum() / 2))
    units = (study.image_units or "").replace("^2", "²").replace("^3", "³")
    _section(axes, values.take(index, through), volume.affine, (across, up), units, top)
    place = volume.affine[through, through] * index + volume.affine[through, 3]
    where = f", {view}, {'xyz'[through]} = {place:.0f} mm" if values.shape[2] > 1 else " image"
    labels = [f"{'xyz'[axis]} (mm){f', {_RAS[axis]} →' * bool(study.patient_position)}" for axis in (across, up)]
    axes.set(title=name.upper() + where, xlabel=labels[0], ylabel=labels[1])


def pilot(axes: Axes, grid: SinogramGrid, values: Array, plane: int, image: Volume | None) -> None:
    """The pilot covers the field of view. It is turned as the image is, if there is one."""
    shown = np.atleast_3d(values)[:, :, plane]
    affine = np.eye(4)
    for axis in (0, 1):
        pitch = 2 * grid.radius_mm / shown.shape[axis] * (np.sign(image.affine[axis, axis]) if image else 1)
        affine[axis, [axis, 3]] = pitch, -pitch * (shown.shape[axis] - 1) / 2
    _section(axes, shown / _top(shown, 99.8), affine, (0, 1), "relative activity", 1)
    axes.set(title="Pilot image", xlabel="x (mm)", ylabel="y (mm)")


def _section(axes: Axes, values: Array, affine: Array, directions: tuple[int, int], units: str, top: float) -> None:
    """`values` is indexed (across, up). World coordinates ascend to the right and upwards."""
    edges = [
        affine[axis, axis] * np.array([-0.5, size - 0.5]) + affine[axis, 3]
        for axis, size in zip(directions, values.shape, strict=True)
    ]
    _picture(axes, values.T, units, "gray_r", 0, top, extent=(*edges[0], *edges[1]), origin="lower")
    axes.set(xlim=sorted(edges[0]), ylim=sorted(edges[1]))


def _sinogram(
    axes: Axes, grid: SinogramGrid, values: Array, title: str, units: str, colours: str, low: float, high: float
) -> None:
    half_step = 90 / grid.angles
    extent = (-grid.radius_mm, grid.radius_mm, 180 - half_step, -half_step)
    _picture(axes, values, units, colours, low, high, extent=extent, aspect="auto")
    axes.set(title=title, xlabel="s (mm)", ylabel="θ (degrees)", yticks=[0, 45, 90, 135, 180], ylim=(180, 0))


def _picture(axes: Axes, values: Array, units: str, colours: str, low: float, high: float, **style: Any) -> None:
    shown = axes.imshow(values, colormaps[colours].with_extremes(bad="0.75"), vmin=low, vmax=high, **style)
    axes.locator_params(nbins=5)
    box = axes.get_position(original=True)
    figure: Any = axes.figure
    side = figure.add_axes((box.x1 + 0.025 * box.width, box.y0, 0.035 * box.width, box.height))
    figure.colorbar(shown, cax=side, label=units).ax.locator_params(nbins=5)


def _top(values: Array, percentile: float) -> float:
    """The top of a colour scale that a few hot bins do not flatten."""
    positive = values[values > 0]
    return float(np.percentile(positive, percentile)) if positive.size else 1.0


def _pooled(values: Array, side: int) -> Array:
    """Sums over blocks of about `side` × `side` bins."""
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.linspace(0, size, size // side, endpoint=False).astype(int), axis)
    return values
