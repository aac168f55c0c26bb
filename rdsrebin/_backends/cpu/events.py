"""Events to counts in one pass over each chunk.

Adding to a random place is most of the work. So events without weights are staged as whole numbers, laid out such that
one vector holds a cell's four corners. Whole numbers also make the sums independent of the threads' order.
"""

import math

import numpy as np

from rdsrebin._backends.array import events
from rdsrebin._backends.array.events import DELAYED, MARGIN, Rules
from rdsrebin._backends.array.gridding import hash_start, settled
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._events import Events
from rdsrebin._types import Array

_BLOCK = 512
"""Events that the kernel takes through each of its steps at a time."""
_ROW = _BLOCK + 48
"""With room to read ahead. Rows a power of two apart would stall the kernel."""
_MOST_STAGED = 1 << 31
_NONE = np.empty(0, np.float32)
_NO_IDS = np.empty(0, np.uint32)


class Counts(events.Counts):
    def __init__(self, backend: Backend, rules: Rules, layers: int) -> None:
        super().__init__(backend, rules, layers)
        self._staged = np.zeros(2 * self.sums.size if self.sums.size < _MOST_STAGED else 0, np.int32)
        self._scratch = native.aligned_empty((13, _ROW)), native.aligned_empty((8, _ROW), np.int32)
        for scratch in self._scratch:
            scratch[:] = 0

    def add(self, batch: Events, first: int) -> Array:
        rules = self.rules
        start, end = ((*point, _NONE, _NONE, _NONE) for point in (batch.start_mm or batch.lor, batch.end_mm))
        rings = batch.ring_difference if rules.max_ring_difference is not None else None
        has_limit = rules.max_ring_difference is not None and (rings is not None or batch.crystals)
        most_rings = rules.max_ring_difference if has_limit else math.inf
        tally = np.zeros((2, DELAYED + 1))
        native.call(
            "events.count",
            *(*start[:2], *end[:2], start[2], start[2] if batch.lor else end[2]),
            *(batch.crystals or (_NO_IDS, _NO_IDS)),
            _NONE if batch.event_weight is None else batch.event_weight,
            (_NONE if batch.delayed is None else batch.delayed).view(np.uint8),
            _NONE.view(np.int16) if rings is None else rings,
            hash_start(first, rules.seed),
            _NONE.reshape(0, 4) if rules.crystals is None else rules.crystals,
            np.empty((0, 1, 1), np.uint8) if rules.live is None else rules.live,
            np.array([rules.radius_mm, *(rules.z_range_mm or (-math.inf, math.inf)), most_rings, MARGIN], np.float32),
            rules.folds,
            rules.nearest,
            self.sums.reshape(len(self.sums), *(1, *self.sums.shape[1:])[-3:]),
            self._staged if batch.event_weight is None else self._staged[:0],
            tally,
            _BLOCK,
            *self._scratch,
        )
        return tally

    def absorb(self, other: "events.Counts") -> None:
        assert isinstance(other, Counts)
        sums = self.sums.reshape(-1), other.sums.reshape(-1)
        native.call("sharing.absorb", *sums, self._staged, other._staged, self.sums.shape[-1])

    def settled(self) -> Array:
        if not len(self._staged):
            return super().settled()
        totals = np.empty(self.sums.shape, np.float32)
        native.call("sharing.total", self.sums.reshape(-1), self._staged, self.sums.shape[-1], totals.reshape(-1))
        del self.sums, self._staged
        return settled(self.backend, totals, self.rules.mesh)
