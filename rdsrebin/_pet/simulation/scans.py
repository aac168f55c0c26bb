"""Scans of flat phantoms, with no scatter or attenuation, and the sinogram and image that a perfect fit would give."""

import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import FWHM_PER_SIGMA, Chunk
from rdsrebin._pet.events.source import CHUNK_EVENTS
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pet.simulation.phantoms import Phantom
from rdsrebin._types import Array

UNSEEN = "The scanner detects almost none of the phantom's decays. Check that it surrounds it."
_POINTS_ACROSS = 768
"""Means over bins and pixels sample each axis at about this many points, or once a bin if there are more bins."""


class Detector(Protocol):
    def default_grid(self) -> SinogramGrid:
        """Its radius is the field of view."""
        ...

    def map(self, grid: SinogramGrid) -> SensitivityMap: ...

    def detect(self, x: Array, y: Array, rng: np.random.Generator) -> Chunk:
        """The events from decays at these points, in proportion to the sensitivity, with their exact `tof`."""
        ...


def acquire(
    phantom: Phantom,
    detector: Detector,
    count: int,
    rng: np.random.Generator,
    duration_s: float | None = None,
    tof_fwhm_ps: float | None = None,
) -> Iterator[Chunk]:
    """Exactly `count` detected events. With a duration they get times, at a steady rate."""
    done, decays = 0, min(CHUNK_EVENTS, max(4 * count, 4096))
    for emitted in itertools.count(decays, decays):
        if done == count:
            return
        chunk = {
            name: column[: count - done] for name, column in detector.detect(*phantom.emit(decays, rng), rng).items()
        }
        found = len(chunk["x1"])
        if duration_s is not None:
            chunk["time"] = steady_times(found, (done, done + found), duration_s / count, rng)
        if found:
            done += found
            yield blur_tof(chunk, tof_fwhm_ps, rng)
        if emitted > 1e4 * (done + 100):
            raise InputError(UNSEEN)


def acquire_whole(
    phantom: Phantom, detector: Detector, count: int, rng: np.random.Generator, tof_fwhm_ps: float | None = None
) -> Chunk:
    """The events of `acquire` in one piece."""
    return joined(list(acquire(phantom, detector, count, rng, None, tof_fwhm_ps)))


def joined(chunks: list[Chunk]) -> Chunk:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def steady_times(count: int, ticks: tuple[int, int], tick_s: float, rng: np.random.Generator) -> Array:
    """Ascending times between two ticks of a clock."""
    return np.sort(rng.uniform(*ticks, count)) * tick_s


def blur_tof(chunk: Chunk, fwhm_ps: float | None, rng: np.random.Generator) -> Chunk:
    """The events with their exact `tof` as a scanner of this resolution measures it; without it for None."""
    exact, others = chunk["tof"], {name: column for name, column in chunk.items() if name != "tof"}
    return (
        others | {"tof": rng.normal(exact, fwhm_ps / FWHM_PER_SIGMA, len(exact)).astype(np.float32)}
        if fwhm_ps
        else others
    )


def bin_means(function: Callable[[Array, Array], Array], grid: SinogramGrid, points: int = _POINTS_ACROSS) -> Array:
    """(θ, s): the mean of `function(θ, s)` over each bin."""
    return _cell_means(function, grid.theta, np.pi / grid.angles, grid.s, grid.bin_width_mm, points)


def true_sinogram(phantom: Phantom, grid: SinogramGrid, sensitivity: Array, count: float) -> Array:
    """The expected events in each bin at sensitivity 1, where `count` are expected at `sensitivity`."""
    projection = np.broadcast_to(bin_means(phantom.project, grid), grid.shape)
    return projection * (count / (projection * sensitivity).sum())


def true_image(phantom: Phantom, grid: SinogramGrid, total: float) -> Volume:
    """One slice of pixels a bin wide over the field of view, in counts for each mm², which integrates to `total`."""
    pixel = grid.bin_width_mm
    values = _cell_means(phantom.activity, grid.s, pixel, grid.s, pixel, _POINTS_ACROSS)
    affine = np.diag([pixel, pixel, 1, 1])
    affine[:2, 3] = grid.s[0]
    return Volume(values[..., None] * (total / (values.sum() * pixel**2)), affine)


def _cell_means(
    function: Callable[[Array, Array], Array],
    rows: Array,
    row_step: float,
    columns: Array,
    column_step: float,
    samples: int,
) -> Array:
    down, across = (-(-samples // len(centres)) for centres in (rows, columns))
    points = (columns[:, None] + ((np.arange(across) + 0.5) / across - 0.5) * column_step).ravel()
    total = sum(function(rows[:, None] + ((i + 0.5) / down - 0.5) * row_step, points) for i in range(down))
    return np.reshape(total, (len(rows), len(columns), across)).mean(axis=2) / down
