"""From Siemens bin addresses to crystals, where a bin merges several ring pairs (span) or views.

An event is given one of its bin's pairs of real crystals, drawn evenly by a hash of its place in the file. Every pair
then occurs, in proportion to its sensitivity, so the events lie on the scanner's whole lattice as those of any list do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._events import Chunk
from rdsrebin._io.scanners.presets import SiemensRing
from rdsrebin._types import Array


@dataclass(frozen=True)
class Addresses:
    """An address runs, fastest first, over tangential bins, views, sinograms and TOF bins."""

    ring: SiemensRing
    bins: int
    views: int
    span: int
    tof_bins: int = 1
    tof_bin_ps: float = 0.0

    @property
    def segments(self) -> list[range]:
        """The ring differences r₂ − r₁ of each segment, in the order 0, −1, +1, −2, …"""
        limit, half = self.ring.max_ring_difference, self.span // 2
        count = (limit + half) // self.span
        middles = (self.span * segment for segment in sorted(range(-count, count + 1), key=abs))
        return [range(max(middle - half, -limit), min(middle + half, limit) + 1) for middle in middles]

    @property
    def ring_sums(self) -> list[range]:
        """r₁ + r₂ for the sinograms of each segment."""
        least = (min(map(abs, segment)) for segment in self.segments)
        return [range(low, 2 * self.ring.rings - 1 - low, 2 if self.span == 1 else 1) for low in least]

    @cached_property
    def _ring_pairs(self) -> Array:
        tables = []
        for differences, sums in zip(self.segments, self.ring_sums, strict=True):
            difference = np.arange(differences[0], differences[0] + self.span)
            twice = np.array(sums)[:, None] + np.multiply.outer([-1, 1], difference)[:, None]
            rings = (twice // 2).clip(0, self.ring.rings - 1)
            real = ((2 * rings == twice) & self.ring.real_rings[rings]).all(axis=0) & (difference <= differences[-1])
            tables.append(_choices(rings * self.ring.positions, real))
        return np.vstack(tables)

    @cached_property
    def _position_pairs(self) -> Array:
        half = self.ring.positions // 2
        view, t = np.arange(half).reshape(self.views, 1, -1), np.arange(self.bins)[:, None] - self.bins // 2
        pairs = np.stack([view + t // 2, view - (t + 1) // 2 + half]) % self.ring.positions
        pairs = pairs.reshape(2, self.views * self.bins, -1)
        return _choices(pairs, self.ring.real_positions[pairs].all(axis=0))

    def decode(self, words: Array, done: int) -> Chunk:
        """`done` events come before these. TOF index 0, 1, 2, 3 … is bin 0, +1, −1, +2 …, positive towards end 1."""
        count = len(words)
        (first, second), delayed, tof = (
            np.empty((2, count), np.uint32),
            np.empty(count, bool),
            np.empty(count, np.float32),
        )
        tables = self._position_pairs, self._ring_pairs
        native.call(
            "listmode.merged", words, done, *tables, self.tof_bins, self.tof_bin_ps, first, second, delayed, tof
        )
        return {"first": first, "second": second, "delayed": delayed, "tof": tof}


def _choices(pairs: Array, real: Array) -> Array:
    """(bins, 1 + members) uint32: how many of the (2, bins, members) pairs are `real`, then those, in halves."""
    packed = np.take_along_axis(pairs[0] | pairs[1] << 16, np.argsort(~real, axis=1, kind="stable"), axis=1)
    return np.ascontiguousarray(np.column_stack([real.sum(axis=1), packed]), np.uint32)
