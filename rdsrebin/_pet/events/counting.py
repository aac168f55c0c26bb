"""One pass over an acquisition: every event is deposited, or dropped for a reason."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

from rdsrebin._backends.array.events import DELAYED, PROMPT, REASONS, Counts, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._events import Events
from rdsrebin._pet.events.clock import Clock
from rdsrebin._pet.events.source import UNKNOWN_CRYSTAL
from rdsrebin._pet.events.stream import MOST_WORKERS, Batch, Stream
from rdsrebin._types import Array

_BUDGET_BYTES = 256 << 20
"""For the sums of one pass. One frame may take more."""
_SPARE_LAYERS = 12
"""However large the mesh, threads may hold this many layers between them: solving takes as much memory later."""


@dataclass
class Census:
    """The account of a whole acquisition."""

    tallies: Array
    """(frames, 2, outcomes): the events and their weight, as `Counts.add` gives them."""
    clock: Clock
    left_out: Counter[str]
    """Events that never came to be counted, by reason."""

    @property
    def prompts(self) -> Array:
        """Their summed weight in each frame."""
        return self.tallies[:, 1, PROMPT]

    @property
    def delayed(self) -> Array:
        return self.tallies[:, 1, DELAYED]

    def events(self, outcome: int) -> int:
        return int(self.tallies[:, 0, outcome].sum())

    @property
    def dropped(self) -> Counter[str]:
        return self.left_out + Counter({reason: self.events(k) for k, reason in enumerate(REASONS)})


class Counting:
    """Counts the events of some frames at a time, as many as memory allows."""

    def __init__(self, backend: Backend, stream: Stream, rules: Rules, layers: int) -> None:
        self.backend, self.stream, self.layers = backend, stream, layers
        crystals = None if stream.crystals is None else backend.to_device(stream.crystals)
        self.rules = replace(rules, folds=stream.folds, seed=stream.seed, crystals=crystals)
        nodes = math.prod(size + 2 for size in rules.mesh.shape)
        affordable = max(_BUDGET_BYTES // (8 * layers * nodes), 1)
        most = max(affordable // stream.frame_count, _SPARE_LAYERS // layers, 1)
        self._workers = min(backend.threads, MOST_WORKERS, most)
        self.frames_at_once = max(affordable // self._workers, 1)

    def read(
        self, wanted: Collection[int], place: Callable[[Batch], Events] | None = None
    ) -> tuple[Census, dict[int, Array]]:
        """The account of all frames, and float32 (layers, *shape) counts on the device for the wanted ones.

        Args:
            place: gives the events of a batch in the form to count, in the same order. By default each counts at the
                z of its mid-point, which is single-slice rebinning (SSRB).
        """
        backend = self.backend

        def work(batches: Iterator[Batch]) -> tuple[Array, dict[int, Counts]]:
            tallies, sums = backend.xp.zeros((self.stream.frame_count, 2, DELAYED + 1)), dict[int, Counts]()
            unwanted = self._new_counts(0)
            for batch in batches:
                if batch.frame in wanted and batch.frame not in sums:
                    sums[batch.frame] = self._new_counts(self.layers)
                events = place(batch) if place else batch.events
                tallies[batch.frame] += sums.get(batch.frame, unwanted).add(events, batch.number)
            return backend.to_host(tallies), sums

        log, outcomes = self.stream.sweep(backend, self._workers, work, "placing events" if place else "reading events")
        census = Census(sum(tallies for tallies, _ in outcomes), log.clock, log.left_out)
        if self.rules.crystals is not None:  # there, only an unknown crystal has no finite position
            census.left_out[UNKNOWN_CRYSTAL] += census.events(0)
            census.tallies[:, :, 0] = 0
        counts = {}
        for frame in wanted:
            parts = [own.pop(frame) for _, own in outcomes if frame in own] or [self._new_counts(self.layers)]
            while len(parts) > 1:
                parts[0].absorb(parts.pop())
            counts[frame] = parts.pop().settled()
        return census, counts

    def _new_counts(self, layers: int) -> Counts:
        return self.backend.tuned(Counts)(self.backend, self.rules, layers)
