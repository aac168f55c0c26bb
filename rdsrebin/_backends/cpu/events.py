"""Events to counts in one pass over each chunk.

Adding to a random place is most of the work. So events without weights are staged as whole numbers, laid out such that
one vector holds a cell's four corners. Whole numbers also make the sums independent of the threads' order.
"""

import math

import numpy as np

from rdsrebin._backends.array import events
from rdsrebin._backends.array.deposit import hash_start, settled
from rdsrebin._backends.array.events import CRYSTAL_IDS, DELAYED, MARGIN, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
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

    def add(self, chunk: dict[str, Array], first: int) -> Array:
        rules = self.rules
        names = ("theta", "s", "x2", "y2") if "theta" in chunk else ("x1", "y1", "x2", "y2")
        has_limit = rules.max_ring_difference is not None and not chunk.keys().isdisjoint(("ring_difference", "first"))
        most_rings = rules.max_ring_difference if has_limit else math.inf
        tally = np.zeros((2, DELAYED + 1))
        native.call(
            "events.count",
            *(chunk.get(name, _NONE) for name in names),
            *(chunk.get(name, chunk.get("z", _NONE)) for name in ("z1", "z2")),
            *(chunk.get(name, _NO_IDS) for name in CRYSTAL_IDS),
            chunk.get("weight", _NONE),
            chunk.get("delayed", _NONE).view(np.uint8),
            chunk["ring_difference"] if has_limit and "ring_difference" in chunk else _NONE.view(np.int16),
            hash_start(first, rules.seed),
            _NONE.reshape(0, 4) if rules.crystals is None else rules.crystals,
            np.empty((0, 1, 1), np.uint8) if rules.live is None else rules.live,
            np.array([rules.radius_mm, *(rules.z_range_mm or (-math.inf, math.inf)), most_rings, MARGIN], np.float32),
            rules.folds,
            rules.nearest,
            self.sums.reshape(len(self.sums), *(1, *self.sums.shape[1:])[-3:]),
            self._staged[:0] if "weight" in chunk else self._staged,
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
