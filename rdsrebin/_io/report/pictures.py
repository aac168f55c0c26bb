"""The report's pictures: sinograms and images, each with a colour bar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.image import BboxImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox

from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._rebin.results import Study
from rdsrebin._types import Array

_COUNTS_IN_BLOCK = 10
"""Residuals are pooled until a typical block expects this many events, where they are close to normal."""
_VIEWS = {"transverse": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}
"""The axes that run across, up and through a view."""
_POINT_LIKE = 8
"""An image whose peak is this far above all but 0.2% of its positive voxels shows point sources."""
_RAS = ("right", "anterior", "superior")


def counts(axes: Axes, grid: SinogramGrid, values: Array) -> None:
    sinogram_panel(axes, grid, values, "Raw counts", "prompts in a bin", "magma", 0, scale_top(values, 99.5))


def sensitivity(axes: Axes, grid: SinogramGrid, values: Array, attenuated: bool) -> None:
    title = "Sensitivity × attenuation" if attenuated else "Sensitivity"
    sinogram_panel(axes, grid, values, title, "mean over the bin", "cividis", 0, scale_top(values, 100))


def fitted(axes: Axes, grid: SinogramGrid, values: Array, extrapolated: Array) -> None:
    title = "Fit (grey: never measured)" if extrapolated.any() else "Fit"
    shown = np.ma.masked_array(values, extrapolated)
    sinogram_panel(
        axes, grid, shown, title, "events in a bin at sensitivity 1", "magma", 0, scale_top(shown.compressed(), 99.95)
    )


def residual(axes: Axes, grid: SinogramGrid, counts: Array, expected: Array) -> None:
    typical = float(np.square(expected, dtype=float).sum() / max(expected.sum(), 1e-30))
    side = int(np.clip(math.ceil(math.sqrt(_COUNTS_IN_BLOCK / max(typical, 1e-9))), 1, max(min(counts.shape) // 12, 1)))
    seen, mean = _pooled(counts, side), _pooled(expected, side)
    title = f"Residual in {side} × {side} blocks" if side > 1 else "Residual"
    sinogram_panel(axes, grid, (seen - mean) / np.sqrt(mean + 0.1), title, "(counts − fit) / √fit", "RdBu_r", -4, 4)


def correction(axes: Axes, grid: SinogramGrid, values: Array, sinogram: Array) -> None:
    shown = np.ma.masked_array(values, sinogram < 0.01 * sinogram.max())
    reach = float(np.clip(scale_top(np.abs(shown.compressed() - 1), 99), 0.1, 1))
    sinogram_panel(
        axes, grid, shown, "Correction to the pilot", "fit / pilot's projection", "PuOr_r", 1 - reach, 1 + reach
    )


def projection(axes: Axes, grid: SinogramGrid, values: Array, extrapolated: Array, row: int) -> None:
    """The fit over (z, s) at one angle."""
    shown = np.ma.masked_array(values[:, row], extrapolated[:, row])
    extent = (-grid.radius_mm, grid.radius_mm, *(grid.z_range_mm or (0, 1)))
    style = {"extent": extent, "origin": "lower", "aspect": "auto"}
    _picture(axes, shown, "events in a bin at sensitivity 1", "magma", 0, scale_top(shown.compressed(), 99.95), **style)
    axes.set(title=f"Fit at θ = {math.degrees(grid.theta[row]):.0f}°", xlabel="s (mm)", ylabel="z (mm)")
    axes.set_ylim(*sorted(extent[2:]))


@dataclass(frozen=True)
class Focus:
    """Where the views of an image cut it, the box that holds its activity, and the top of its grey scale."""

    cut: tuple[int, ...]
    low: Array
    high: Array
    top: float


def focus_of(volume: Volume) -> Focus:
    """The middle of the activity; or the hottest voxel, where sources are so small that a cut would miss them."""
    values = np.atleast_3d(volume.values)
    step = math.ceil((values.size / 1e6) ** 0.5)
    sample = values[::step, ::step]
    peak, usual = float(values.max()), scale_top(sample, 99.8)
    points = peak > _POINT_LIKE * usual
    active, step = (values > 0.2 * peak, 1) if points else (sample > 0.25 * usual, step)
    low, middle, high = np.transpose([_spread(active, axis) for axis in range(3)]) * (step, step, 1)
    if points or not _crosses(active, middle // (step, step, 1)):
        middle = np.array(np.unravel_index(values.argmax(), values.shape))
    return Focus(tuple(middle.tolist()), low, high, 0.7 * peak if points else scale_top(sample[active], 99.5))


def _crosses(active: Array, index: Array) -> bool:
    """Whether each of the three cuts through a voxel meets activity."""
    return all(active.take(at, axis).any() for axis, at in enumerate(index))


def image(axes: Axes, volume: Volume, focus: Focus, view: str, study: Study, name: str) -> None:
    """One of three orthogonal views, closed in on the activity where it is small."""
    values, (across, up, through) = np.atleast_3d(volume.values), _VIEWS[view]
    index, units = focus.cut[through], (study.image_units or "").replace("^2", "²").replace("^3", "³")
    _section(axes, values.take(index, through), volume.affine, (across, up), units, focus.top)
    half = 0.9 * max(*(focus.high - focus.low)[:2], 0.15 * len(values))
    if half < 0.35 * len(values):
        for axis, set_limits in ((across, axes.set_xlim), (up, axes.set_ylim)):
            if axis < 2:
                middle = (focus.low[axis] + focus.high[axis]) / 2
                ends = np.clip(middle, half, len(values) - half) + np.array([-half, half])
                set_limits(*sorted(volume.affine[axis, axis] * ends + volume.affine[axis, 3]))
    place = volume.affine[through, through] * index + volume.affine[through, 3]
    where = f", {view}, {'xyz'[through]} = {round(place)} mm" if values.shape[2] > 1 else " image"
    labels = [f"{'xyz'[axis]} (mm){f', {_RAS[axis]} →' * bool(study.patient_position)}" for axis in (across, up)]
    axes.set(title=name.upper() + where, xlabel=labels[0], ylabel=labels[1])


def pilot(axes: Axes, grid: SinogramGrid, values: Array, image: Volume | None) -> None:
    """The pilot covers the field of view. It is turned as the image is, if there is one."""
    affine = np.eye(4)
    for axis in (0, 1):
        pitch = 2 * grid.radius_mm / values.shape[axis] * (np.sign(image.affine[axis, axis]) if image else 1)
        affine[axis, [axis, 3]] = pitch, -pitch * (values.shape[axis] - 1) / 2
    _section(axes, values / scale_top(values, 99.8), affine, (0, 1), "relative activity", 1)
    axes.set(title="Pilot image", xlabel="x (mm)", ylabel="y (mm)")


def _section(axes: Axes, values: Array, affine: Array, directions: tuple[int, int], units: str, top: float) -> None:
    """`values` is indexed (across, up). World coordinates ascend to the right and upwards."""
    edges = [
        affine[axis, axis] * np.array([-0.5, size - 0.5]) + affine[axis, 3]
        for axis, size in zip(directions, values.shape, strict=True)
    ]
    _picture(axes, values.T, units, "gray_r", 0, top, extent=(*edges[0], *edges[1]), origin="lower")
    axes.set(xlim=sorted(edges[0]), ylim=sorted(edges[1]))


def sinogram_panel(
    axes: Axes, grid: SinogramGrid, values: Array, title: str, units: str, colours: str, low: float, high: float
) -> None:
    half_step = 90 / grid.angles
    extent = (-grid.radius_mm, grid.radius_mm, 180 - half_step, -half_step)
    _picture(axes, values, units, colours, low, high, extent=extent, aspect="auto")
    axes.set(title=title, xlabel="s (mm)", ylabel="θ (degrees)", yticks=[0, 45, 90, 135])
    axes.yaxis.set_label_coords(-0.16, 0.5)


def _picture(axes: Axes, values: Array, units: str, colours: str, low: float, high: float, **style: Any) -> None:
    palette = colormaps[colours].with_extremes(bad="0.75")
    axes.imshow(values, palette, vmin=low, vmax=high, **style)
    axes.locator_params(nbins=5)
    _colour_bar(axes, palette, low, high, units)


def _colour_bar(axes: Axes, palette: Colormap, low: float, high: float, units: str) -> None:
    """A strip with numbers. Matplotlib's own is a further Axes, and these would take a third of the page's time."""
    box = TransformedBbox(Bbox.from_bounds(1.025, 0, 0.035, 1), axes.transAxes)
    strip = BboxImage(box, cmap=palette, origin="lower", interpolation="nearest", clip_on=False)
    strip.set_data(np.linspace(0, 1, 256)[:, None])
    axes.add_artist(strip)
    place: dict[str, Any] = {"transform": axes.transAxes, "va": "center"}
    ticks = [tick for tick in MaxNLocator(5, steps=[1, 2, 5]).tick_values(low, high) if low <= tick <= high * 1.0001]
    labels = [f"{tick:g}".replace("-", "−") for tick in ticks]
    for tick, label in zip(ticks, labels, strict=True):
        axes.text(1.075, (tick - low) / (high - low), label, **place)
    axes.text(1.11 + 0.03 * max(map(len, labels)), 0.5, units, rotation=90, **place)


def scale_top(values: Array, percentile: float) -> float:
    """The top of a colour scale that a few hot bins do not flatten."""
    positive = values[values > 0]
    return float(np.percentile(positive, percentile)) if positive.size else 1.0


def _spread(active: Array, axis: int) -> list[int]:
    """The indices along an axis below which lie 3%, half and 97% of the active voxels."""
    weights = np.cumsum(active.sum(tuple({0, 1, 2} - {axis})) + 1e-9)
    return np.searchsorted(weights, np.array([0.03, 0.5, 0.97]) * weights[-1]).tolist()


def _pooled(values: Array, side: int) -> Array:
    """Sums over blocks of about `side` × `side` bins."""
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.linspace(0, size, size // side, endpoint=False).astype(int), axis)
    return values
