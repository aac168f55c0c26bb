"""Events to counts in one pass over each chunk.

Adding to a random place is most of the work. So events without weights are staged as whole numbers, laid out such that
one vector holds a cell's four corners. Whole numbers also make the sums independent of the threads' order.
"""

import math
from collections.abc import Sequence

import numpy as np

from rdsrebin._backends.array import events
from rdsrebin._backends.array.events import DELAYED, MARGIN, Rules
from rdsrebin._backends.array.gridding import hash_start
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.mesh import Mesh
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

    def settled(self, others: Sequence[events.Counts] = ()) -> Array:
        """A plane at a time, so that all its passes stay in the processor's cache."""
        if not len(self._staged):
            return super().settled(others)
        mesh, padded = self.rules.mesh, self.sums.shape[-2:]
        parts = [(part.sums.reshape(-1), part._staged) for part in (self, *others) if isinstance(part, Counts)]
        heights = mesh.axes[0].resolve(np.arange(-1, mesh.shape[0] + 1))[0] if mesh.ndim == 3 else np.zeros(1, int)
        out = np.empty((len(self.sums), heights.max() + 1, *mesh.shape[-2:]), np.float32)
        ghosts, homes = _ghosts(mesh)
        planes = list(np.ndindex(out.shape[:2]))

        def work(span: tuple[int, int]) -> None:
            total = np.empty(padded)
            for layer, plane in planes[slice(*span)]:
                total[:] = 0
                for source in (layer * len(heights) + np.flatnonzero(heights == plane)).tolist():
                    for part in parts:
                        native.call("sharing.collect", *part, padded[1], source * total.size, total.reshape(-1))
                np.add.at(total, homes, total[ghosts])
                out[layer, plane] = total[1:-1, 1:-1]

        self.backend.map(work, self.backend.spans(len(planes)))
        return out.reshape(len(out), *mesh.shape)


def _ghosts(mesh: Mesh) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Indices into a padded plane: of its ghosts, and of the nodes that they stand for."""
    rows, columns = np.pad(np.zeros(mesh.shape[-2:], bool), 1, constant_values=True).nonzero()
    (row, turned), (column, _) = mesh.axes[-2].resolve(rows - 1), mesh.axes[-1].resolve(columns - 1)
    return (rows, columns), (row + 1, np.where(turned, mesh.shape[-1] - 1 - column, column) + 1)
