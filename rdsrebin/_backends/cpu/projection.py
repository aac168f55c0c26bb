"""The projector, with the eight symmetries of the square as the lanes of a vector.

Turning or mirroring the image brings any angle into [0, π/4] and any pixel into the half plane v ≥ 0. The eight
pixels that meet there share one position along s, so they are stored side by side and handled as one vector. Both
directions then do the same thing: they share out one kind of line (rows of pixels, or views) among the cells of the
other, by differencing its running sum at the cells' edges. Nothing is gathered or scattered.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rdsrebin._backends.array.projection import inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.stages import Stage, run
from rdsrebin._types import Array

LANES = 8
GROUP = 4
"""Source lines that are added in registers before a target is touched."""
EDGES = 64
"""Edges in a stretch of a target line. A group's share of it stays in the first-level cache from target to target."""
_THREAD_WORK = 100_000
"""Cells to fill below which a second thread costs more than it saves."""


class _Sweep(NamedTuple):
    """For each (target line, source line): the target's edges lie at `origin + step × cell` in the source.

    For each (target line, group of source lines): only cells `first` to `last` − 1 get anything.
    """

    origin: Array
    step: Array
    first: Array
    last: Array


class Projector:
    """See `array.projection.Projector`."""

    def __init__(self, backend: Backend, theta: Array, bins: int, size: int, pixel: float) -> None:
        self.backend, self.views, self.bins, self.size = backend, len(theta), bins, size
        cos, sin = np.cos(theta), np.sin(theta)
        swapped = abs(sin) > abs(cos)
        along, across = np.where(swapped, [sin, cos], [cos, sin])
        self._lane = (4 * swapped + 2 * (along < 0) + (across < 0)).astype(np.int64)
        angles, self._line = np.unique(np.arctan2(abs(across), abs(along)).round(10), return_inverse=True)
        self._margin = (size - inscribed_disc(size)[size // 2 :].sum(axis=1)) // 2
        self._width = pixel * np.cos(angles)
        v = pixel * (np.arange(size // 2, size) - (size - 1) / 2)
        # (angle, row): where the row begins, in bins from the first bin's outer edge.
        self._start = (bins - size * self._width[:, None]) / 2 + np.sin(angles)[:, None] * v

    def forward(self, images: Array) -> Array:
        return self._each(self._forward, images, (self.views, self.bins))

    def adjoint(self, views: Array) -> Array:
        return self._each(self._adjoint, views, (self.size, self.size))

    def _each(self, work: Callable[[Backend, Array, Array], None], sources: Array, shape: tuple[int, int]) -> Array:
        """Threads take whole slices if there are several, and share the work on a single one."""
        sources = np.ascontiguousarray(sources, np.float32)
        targets = np.empty((len(sources), *shape), np.float32)
        inner = self.backend.serial() if len(sources) > 1 else self.backend
        spans = [slice(*span) for span in self.backend.spans(len(sources))]
        self.backend.map(lambda span: work(inner, sources[span], targets[span]), spans)
        return targets

    def _forward(self, backend: Backend, images: Array, sinograms: Array) -> None:
        sums, (image, transposed) = _sums(len(self._margin), self.size), np.empty((2, *images.shape[1:]), np.float32)
        views = np.empty(sinograms.shape[1:], np.float32)
        lines, sweep = _sweep(backend, self._rows_to_views, sums, self.bins)
        gather = native.bind("projection.sum_rows", image, transposed, self._margin, sums)
        unfold = native.bind("projection.unfold_views", lines, self._line, self._lane, views)
        for source, target in zip(images, sinograms, strict=True):
            image[:], transposed[:] = source, source.T
            run(backend, [[[gather]], sweep, [[unfold]]])
            target[:] = views

    def _adjoint(self, backend: Backend, sinograms: Array, images: Array) -> None:
        sums, both = _sums(len(self._width), self.bins), np.empty((2, *images.shape[1:]), np.float32)
        views = np.empty(sinograms.shape[1:], np.float32)
        lines, sweep = _sweep(backend, self._views_to_rows, sums, self.size)
        gather = native.bind("projection.sum_views", views, self._line, self._lane, self._width, sums)
        unfold = native.bind("projection.unfold_rows", lines, self._margin, *both)
        for source, target in zip(sinograms, images, strict=True):
            views[:], both[:] = source, 0
            run(backend, [[[gather]], sweep, [[unfold]]])
            np.add(both[0], both[1].T, out=target)

    @cached_property
    def _rows_to_views(self) -> _Sweep:
        start, width = self._start, self._width[:, None]
        first = np.clip(np.floor(start + width * self._margin), 0, self.bins)
        last = np.clip(np.ceil(start + width * (self.size - self._margin)), 0, self.bins)
        return _plan(-start / width, 1 / width, first, last)

    @cached_property
    def _views_to_rows(self) -> _Sweep:
        return _plan(self._start.T, self._width, self._margin[:, None], self.size - self._margin[:, None])


def _plan(origin: Array, step: Array, first: Array, last: Array) -> _Sweep:
    """From fields that broadcast to (target line, source line). The last group is filled up with empty lines."""
    targets, sources = origin.shape
    groups = np.arange(sources + -sources % GROUP).reshape(-1, GROUP)

    def padded(field: Array, dtype: type, index: Array) -> Array:
        return np.broadcast_to(field.astype(dtype), (targets, field.shape[-1])).take(index, axis=1, mode="clip")

    origin, step = (padded(field, np.float32, groups.ravel()) for field in (origin, step))
    first, last = (padded(field, np.int32, groups.T) for field in (first, last))
    return _Sweep(origin, step, first.min(axis=1), last.max(axis=1))


def _sums(lines: int, cells: int) -> Array:
    return native.aligned_empty((lines + -lines % GROUP, cells + 1, 2 * LANES))


def _sweep(backend: Backend, plan: _Sweep, sums: Array, cells: int) -> tuple[Array, Stage]:
    """Target lines, and the stage that shares every source line, given by its running sums, out among their cells."""
    targets = native.aligned_empty((len(plan.origin), cells, LANES))

    def bound(span: tuple[int, int]) -> Callable[[], float]:
        scratch = native.aligned_empty((3, GROUP * EDGES))
        offsets, weights = scratch[0].view(np.int32), scratch[1:].ravel()
        return native.bind("projection.sweep", sums, *plan, *span, offsets, weights, targets)

    # Lines differ in length, so threads take several short spans each.
    spans = backend.spans(plan.origin.size * cells, _THREAD_WORK)
    parts = 1 if len(spans) == 1 else 4 * len(spans)
    return targets, [[bound(span)] for span in pairwise(len(targets) * part // parts for part in range(parts + 1))]
