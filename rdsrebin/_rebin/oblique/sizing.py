"""How fine the voxels, views, slopes and TOF stretches of a pilot image need to be, from a sample of the events.

Each step is chosen so that rounding to it moves the usual emission by a fraction of a voxel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._pet.events.sample import Sample
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.bore import Bore
from rdsrebin._pet.model.lors import OWN_BLUR, Lors, TofBins

_PIXELS = 16.0
"""Across the activity, times the seventh root of the events in three slices: a rule fitted to phantoms."""
_LEAST_BREADTH = 0.6
_VIEW_STEP = 0.8
"""In pixels, at the usual distance from the point about which an event is turned."""
_SLOPE_STEP = 0.7
"""In slices, likewise."""
_MOST_TURNING = 1.5
"""Where the cells are too many, views and slopes get this much coarser first. That costs less than coarser pixels."""
_TOO_STEEP = 0.005
"""The share of the events that may be too steep for any row. They are placed, but do not shape the image."""
_FLATTEST = 0.45
"""The least thickness of a slice, in pixels."""
_CHEAP_SLICES = 80
_LEAST_VIEWS, _LEAST_SLOPES = 16, 5
_CELLS_FOR_AN_EVENT, _CHEAP_CELLS = 8, (1 << 18, 1 << 22)
"""Pixels are finer than the wanted ones only while the cells are so few."""


@dataclass(frozen=True)
class Detail:
    coarsening: float
    """Of the pixels, over those that the events can support."""
    turning: float
    """Of the views and slopes, over those that the pixels need."""
    most_cells: int
    most_tof_cells: int
    """These bound memory and time, whatever the scanner and the number of events."""
    finest: float
    """The least width of a pixel, over that of a wanted one."""
    pixel_mm: float | None = None
    """In place of what the events can support."""


ROUGH = Detail(1.3, 1.8, 4 << 20, 12 << 20, finest=1.0)
"""For a pilot that places events, and for finding the lesions that it lacks."""
FINE = Detail(1.0, 1.0, 8 << 20, 24 << 20, finest=0.5)
"""For an image, or a guide."""


def for_resolution(fwhm_mm: float) -> Detail:
    """For a linear result. Its pixels follow its Gaussian, whatever the counts."""
    return replace(FINE, most_cells=FINE.most_tof_cells, finest=1.0, pixel_mm=fwhm_mm / 2.2)


def choose_lors(
    sample: Sample, events: float, wanted: ImageGrid, bore: Bore | None, tof_sigma_mm: float | None, detail: Detail
) -> Lors:
    """For so many events, on the voxels of `wanted` if those are about right. They span the activity and the bore."""
    reach = max(1.05 * sample.reach_mm(), 4 * wanted.pixel_mm)
    pixel = detail.pixel_mm or detail.coarsening * _supported_pixel(sample, events, wanted, reach)
    pixel = max(pixel, detail.finest * wanted.pixel_mm)
    if bore and len(bore.ring_z) > 1:
        pixel = max(pixel, min(bore.ring_mm / 2, wanted.pixel_mm))
    cheap = float(np.clip(_CELLS_FOR_AN_EVENT * events, *_CHEAP_CELLS))
    turning = detail.turning
    while True:
        image = _voxels(wanted, pixel, bore).cropped(2 * reach)
        lors = _turning(sample, image, bore, tof_sigma_mm, turning)
        most = detail.most_tof_cells if lors.tof else detail.most_cells
        excess = math.prod(lors.shape) / (most if image.pixel_mm >= 0.99 * wanted.pixel_mm else min(most, cheap))
        if excess <= 1 or image.size <= 10:
            return lors
        if image.pixel_mm >= 0.99 * wanted.pixel_mm and turning < _MOST_TURNING:
            turning = _MOST_TURNING
            continue
        coarser = pixel * max(excess**0.2, 1.04)
        pixel = min(coarser, wanted.pixel_mm) if pixel < wanted.pixel_mm else coarser


def _supported_pixel(sample: Sample, events: float, wanted: ImageGrid, reach_mm: float) -> float:
    theta, s = sample.columns["theta"], sample.columns["s"]
    views = np.histogram2d(theta, s, (12, 48), ((0, np.pi), (-reach_mm, reach_mm)))[0]
    filled = views.sum() ** 2 / max((views * (views - 1)).sum(), 1) / views.size
    if wanted.slices > 1:
        slices = np.histogram(sample.ends[:, 2].mean(axis=0), wanted.edges_mm[0])[0].astype(float)
        events *= min(3 * (slices**2).sum() / len(sample) ** 2, 1)
    return 2 * reach_mm * float(np.clip(filled, _LEAST_BREADTH, 1)) / (_PIXELS * max(events, 1) ** (1 / 7))


def _voxels(wanted: ImageGrid, pixel_mm: float, bore: Bore | None) -> ImageGrid:
    """Slices are whole multiples or parts of the wanted ones."""
    ratio = pixel_mm / wanted.pixel_mm
    size = wanted.size if 0.7 < ratio < 1.2 else max(round(wanted.size / ratio), 8)
    image = replace(wanted, size=size, pixel_mm=wanted.width_mm / size)
    if not bore:
        return image
    assert wanted.z_range_mm
    step, finest = wanted.thickness_mm, max(_FLATTEST * image.pixel_mm, bore.ring_mm / 3 * (len(bore.ring_z) > 1))
    step = step / max(round(step / image.pixel_mm), 1) if step >= finest else step * math.ceil(finest / step)
    origin, (low, high) = wanted.z_range_mm[0], bore.z_range_mm
    first, stop = math.floor((low - origin) / step + 0.1), math.ceil((high - origin) / step - 0.1)
    stop = max(stop, first + 1)
    return replace(image, slices=stop - first, z_range_mm=(origin + first * step, origin + stop * step))


def _turning(sample: Sample, image: ImageGrid, bore: Bore | None, sigma_mm: float | None, coarsening: float) -> Lors:
    lever, tof = max(sample.reach_mm(0.1) / 1.6, image.width_mm / 8), None
    if sigma_mm and sigma_mm < 2 * lever:  # A wider kernel says little that the body's size does not.
        step, pivot = max(sigma_mm, image.pixel_mm), lever**2 / (lever**2 + sigma_mm**2)
        tof = TofBins(math.ceil((image.width_mm + 4 * sigma_mm) / step), step, sigma_mm, pivot)
        lever = math.sqrt(pivot) * step
    views = max(math.ceil(np.pi * lever / (coarsening * _VIEW_STEP * image.pixel_mm)), _LEAST_VIEWS)
    # An event is shared between two bins and two views, and lies anywhere on the faces of its two crystals.
    across = (1 + (lever * np.pi / views / image.pixel_mm) ** 2) / 6 - OWN_BLUR
    if not bore:
        return Lors(image, views, tof=tof, blur=(0.0, across))
    ring_mm, crystal_mm = (bore.ring_mm, bore.crystal_mm) if sample.keeps_to_rings else (0.0, 0.0)
    steepest = float(np.quantile(sample.slopes, 1 - _TOO_STEEP)) + ring_mm / 4 / bore.radius_mm.max()
    count = 2 * math.ceil(steepest * lever / (coarsening * _SLOPE_STEP * image.thickness_mm) - 0.5) + 1
    count = max(count, _LEAST_SLOPES)
    lors = Lors(image, views, bore, count, 2 * steepest / count, tof)
    # Along z, A blurs by itself: LORs that are not level pass between slices, and rise across a slab.
    rank, slab_mm = np.rint(sample.slopes / lors.slope_step), image.width_mm / lors.slabs
    widths = ring_mm**2 + (lever * lors.slope_step) ** 2 - np.mean((rank * lors.slope_step * slab_mm) ** 2)
    along = float(widths / image.thickness_mm**2 / 12 - np.mean(rank > 0) / 6)
    return replace(lors, blur=(along, across + (crystal_mm / image.pixel_mm) ** 2 / 24))


def for_sensitivity(pilot: Lors, grid: SinogramGrid, attenuated: bool) -> Lors:
    """LORs of all slopes over the whole radius, as fine across as the edges of a µ-map need."""
    bore = pilot.bore
    assert bore
    size = int(np.clip(grid.bins, 48, 176)) if attenuated else 40
    image = replace(pilot.image, size=size, pixel_mm=2 * grid.radius_mm / size)
    # Along z they follow the ends of a body, and the ends and gaps of a short detector, where the acceptance bends.
    # Slices thinner than its rings show those bends, and are halved.
    thickness = grid.slice_thickness_mm or 0
    finest = max(float(np.ptp(bore.z_range_mm)) / _CHEAP_SLICES, thickness / (1 + (thickness < 0.75 * bore.ring_mm)))
    parts = max(round(image.thickness_mm / min(finest, max(thickness, image.pixel_mm) if attenuated else math.inf)), 1)
    image = replace(image, slices=parts * image.slices)
    ends = bore.ends(
        np.arange(16) * np.pi / 16, np.array([-0.5, 0, 0.5]) * min(pilot.image.width_mm, bore.radius_mm.min() * 1.5)
    )
    steepest = bore.longest_mm / float((ends[1] - ends[0]).min())
    count = 2 * int(np.clip(steepest * pilot.image.width_mm / 6 / image.thickness_mm, 2, 10)) + 1
    return Lors(image, 64 if attenuated else 24, bore, count, 2 * steepest / count)
