"""Events against the cells of `Lors`, on the host: counted in them, or given a height by an image."""

import math
import threading
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._backends.array.gridding import hash_start
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._events import MM_PER_PS, Events
from rdsrebin._pet.events.stream import MOST_WORKERS, Batch, Stream
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.lors import Lors
from rdsrebin._types import Array

_SUBSETS = 8
_PIECE = 8192
"""Events that go through all the kernels at a time, so that they stay in the processor's cache."""
_MANY_RINGS = 24
_NONE = np.empty(0, np.float32)
_STEPS_FOR_A_SLICE, _LEAST_STEPS = 0.8, 40
"""Across the image, for each slice that the steepest LOR rises, and at least."""
STAY = 1e-4
"""The weight with which an event stays at its mid-point, as a share of the image's usual line integral."""


def view_subsets(lors: Lors) -> list[Array]:
    """Interleaved views, in an order that keeps successive subsets apart."""
    count = int(np.clip(lors.views // 2, 1, _SUBSETS))
    return [np.arange(first, lors.views, count) for first in (0, 4, 2, 6, 1, 5, 3, 7) if first < count]


@dataclass(frozen=True)
class Reading:
    """How the events of a stream become LORs."""

    stream: Stream
    ring_mm: float
    """The length of a ring if the ends keep to the middles of rings, else 0."""
    max_ring_difference: int | None
    tof_bin_mm: float = 0.0
    """The width of the bins in which TOF was recorded, if it was."""

    def with_ends(self, events: Events) -> Events:
        """The events with all three coordinates of both ends."""
        if not events.crystals:
            zero = (np.zeros(len(events), np.float32),) * (len(events.start_mm) < 3)
            return replace(events, start_mm=events.start_mm + zero, end_mm=events.end_mm + zero)
        ends, rings = np.empty((6, len(events)), np.float32), np.empty(len(events), np.int16)
        native.call("placing.look_up", *events.crystals, self.stream.crystals, ends, rings)
        return replace(events, start_mm=tuple(ends[:3]), end_mm=tuple(ends[3:]), crystals=(), ring_difference=rings)

    def pieces(self, number: int, events: Events) -> Iterator[tuple[slice, int, Array, Array]]:
        """For events with ends: a stretch of them, the start of its random numbers, its `ends` and its `lors`."""
        for first in range(0, len(events), _PIECE):
            at, start = slice(first, first + _PIECE), hash_start(number + first, self.stream.seed)
            ends = np.stack([column[at] for column in (*events.start_mm, *events.end_mm)])
            lors = np.empty((8, ends.shape[1]), np.float32)
            tof = _NONE if events.tof_ps is None else events.tof_ps[at]
            native.call("placing.describe", ends, tof, start, float(self.ring_mm), self.tof_bin_mm, MM_PER_PS, lors)
            yield at, start, ends, lors


class Cells:
    """Finds the cell of each event. Views are held subset by subset."""

    def __init__(self, lors: Lors) -> None:
        image, tof = lors.image, lors.tof
        self.lors, self._slots = lors, np.argsort(np.concatenate(view_subsets(lors))).astype(np.int32)
        heights = (image.z_range_mm[0], 1 / image.thickness_mm) if image.z_range_mm else (0, 0)
        timing = (1 / tof.step_mm, tof.pivot) if tof else (0, 0)
        numbers = image.size, image.pixel_mm, *heights, lors.slope_step, *timing, lors.shape[1]
        self._numbers = np.array(numbers, np.float32)

    def locate(self, ends: Array, lors: Array, delayed: Array, start: int, cells: Array) -> None:
        rows = self.lors.row_numbers
        native.call("placing.locate", ends, lors, delayed, start, self._numbers, self._slots, rows, cells)


def count(
    backend: Backend, reading: Reading, lors: Lors, frames: Collection[int], folds: bool, delayeds: bool, every: int = 1
) -> tuple[Array, Array]:
    """The prompts of some frames as (folds or 1, *cells), and their delayeds, if wanted, on `lors.planes`.

    One event is read for `every` so many, and counts for them all.
    """
    stream, cells, turn = reading.stream, Cells(lors), threading.Lock()
    prompts = np.zeros((stream.folds if folds else 1, *lors.shape), np.float32)
    late = np.zeros(lors.planes.shape if delayeds else 0, np.float32)

    def work(batches: Iterator[Batch]) -> None:
        for batch in (batch for batch in batches if batch.frame in frames):
            taken = slice(-batch.number % every, None, every)
            chunk = {name: np.ascontiguousarray(values[taken]) for name, values in batch.events.columns().items()}
            events = reading.with_ends(Events.of(chunk))
            found = np.empty(len(events), np.int32)
            delayed = (_NONE if events.delayed is None else events.delayed).view(np.uint8)
            for at, start, ends, described in reading.pieces(batch.number, events):
                cells.locate(ends, described, delayed[at], start, found[at])
            if reading.max_ring_difference is not None and events.ring_difference is not None:
                found[events.ring_difference > reading.max_ring_difference] = -1
            fold = np.ascontiguousarray(stream.folds_of(batch)[taken]) if folds else _NONE.view(np.int32)
            weight = _NONE if events.event_weight is None else events.event_weight
            with turn:
                native.call(
                    "placing.add", found, fold, weight, delayed, prompts.reshape(len(prompts), -1), late.ravel()
                )

    def restart() -> None:
        prompts[:], late[:] = 0, 0

    stream.sweep(backend, min(backend.threads, MOST_WORKERS), work, "binning oblique events", restart)
    prompts *= every
    return prompts, late * every


@dataclass(frozen=True, eq=False)
class Placer:
    """Gives each prompt the height of a point on its LOR, drawn in proportion to an image times its TOF kernel.

    A prompt is taken for a random or a scattered one with the chance that the image's fit gives that. It then stays at
    its mid-point, as delayeds do. So the background of the placed events is that of SSRB.
    """

    reading: Reading
    lors: Lors
    image: Array
    """(z, x, y) on the host."""
    true_chances: Array | None
    """uint8 on the cells, in 255ths; None where there is no background."""
    within: tuple[float, float] | None = None
    """The heights that trues are held to, where the output's slices end just short of the detector's."""

    @cached_property
    def stay(self) -> float:
        """`STAY` in the image's own unit."""
        return STAY * float(self.image.sum(dtype=np.float64)) / self.image[..., 0].size + 1e-30

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.lors)

    @cached_property
    def _walked(self) -> tuple[ImageGrid, Array]:
        """The image in the pixels that an LOR is walked through. An LOR hardly rises across one of them."""
        own = self.lors.image
        rise = own.width_mm * self.lors.slope_count * self.lors.slope_step / 2 / own.thickness_mm
        size = min(own.size, max(math.ceil(_STEPS_FOR_A_SLICE * rise), _LEAST_STEPS))
        grid = replace(own, size=size, pixel_mm=own.width_mm / size)
        return grid, np.ascontiguousarray(own.resampled(Backend(), self.image, grid))

    @cached_property
    def _smearing(self) -> tuple[Reading, float]:
        """The least that hides the rings: a placed height is spread over half a ring, which parts their mid-points.

        If few ring differences are kept, those planes take unequal shares, so each end is spread over its ring.
        """
        bore, ring_mm = self.lors.bore, self.reading.ring_mm
        assert bore
        if bore.longest_mm < min(_MANY_RINGS * ring_mm, np.ptp(bore.ring_z)):
            return self.reading, 0.0
        return replace(self.reading, ring_mm=0.0), ring_mm / 2

    def __call__(self, batch: Batch) -> Events:
        events, (grid, image) = self.reading.with_ends(batch.events), self._walked
        heights = np.float32(0.5) * (events.start_mm[2] + events.end_mm[2])
        moves = np.ones(len(events), bool) if events.delayed is None else ~events.delayed
        assert grid.z_range_mm
        along = grid.z_range_mm[0], 1 / grid.thickness_mm, grid.slices, self.lors.tof.sigma_mm if self.lors.tof else 0
        stay = self.stay * self.lors.image.size / grid.size
        reading, spread = self._smearing
        numbers = np.array((grid.size, grid.pixel_mm, *along, stay, spread), np.float32)
        scratch = np.empty(grid.size + 16, np.uint32), np.empty(grid.size + 16, np.float32)
        for at, start, ends, lors in reading.pieces(batch.number, events):
            if self.true_chances is not None:
                cells = np.empty(ends.shape[1], np.int32)
                self._cells.locate(ends, lors, _NONE.view(np.uint8), start, cells)
                native.call("placing.choose", cells, self.true_chances.ravel(), start, moves[at])
            native.call("placing.draw", lors, moves[at], start, image.ravel(), numbers, *scratch, heights[at])
        if self.within:
            low, high = np.add(self.within, (1e-3, -1e-3)).astype(np.float32)
            np.clip(heights, low, high, out=heights, where=np.isfinite(heights))
        return replace(events, start_mm=(*events.start_mm[:2], heights), end_mm=(*events.end_mm[:2], heights))
