"""One pass over an acquisition: every event is deposited, or dropped for a reason."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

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
_EVENTS_FOR_A_NODE = 0.4
"""With fewer, clearing and gathering a further copy of the sums takes longer than a thread saves with it."""
_Part = tuple[int, int | None]
"""A frame, and a fold as in `Batch`."""


@dataclass
class Census:
    """The account of a whole acquisition."""

    tallies: Array
    """(frames, 2, outcomes): the events and their weight, as `Counts.add` gives them."""
    clock: Clock
    left_out: Counter[str]
    """Events that never came to be counted, by reason."""
    event_weight: Callable[[Iterable[int]], float] = lambda _: 1.0
    """For some frames together, what one independent event weighs: the variance of their counts over the mean."""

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
        worthwhile = (stream.source.facts.rows or math.inf) / (_EVENTS_FOR_A_NODE * layers * nodes * stream.frame_count)
        self._workers = min(backend.threads, MOST_WORKERS)
        self._copies = int(min(self._workers, most, max(worthwhile, 1)))
        """Of the sums. Threads that share one take turns to add to it."""
        self.frames_at_once = max(affordable // self._copies, 1)

    def read(
        self, wanted: Collection[int], place: Callable[[Batch], Events] | None = None
    ) -> tuple[Census, dict[int, Array]]:
        """The account of all frames, and float32 (layers, *shape) counts on the device for the wanted ones.

        Args:
            place: gives the events of a batch in the form to count, in the same order. By default each counts at the
                z of its mid-point, which is single-slice rebinning (SSRB).
        """
        backend, started = self.backend, count()
        copies = [(threading.Lock(), dict[_Part, Counts]()) for _ in range(self._copies)]

        def work(batches: Iterator[Batch]) -> Array:
            tallies, unwanted = backend.xp.zeros((self.stream.frame_count, 2, DELAYED + 1)), self._new_counts(0)
            turn, sums = copies[next(started) % len(copies)]
            for batch in batches:
                part, events = (batch.frame, batch.fold), place(batch) if place else batch.events
                if batch.frame in wanted:
                    with turn:
                        if part not in sums:
                            sums[part] = self._new_counts(self.layers, batch.fold)
                        tally = sums[part].add(events, batch.number)
                else:
                    tally = unwanted.add(events, batch.number)
                tallies[batch.frame, int(batch.came_before) :] += tally[int(batch.came_before) :]
            return backend.to_host(tallies)

        def restart() -> None:
            for _, sums in copies:
                sums.clear()

        label = "placing events" if place else "reading events"
        log, tallies = self.stream.sweep(backend, self._workers, work, label, restart)
        census = Census(sum(tallies), log.clock, log.left_out, log.event_weight)
        if self.rules.crystals is not None:  # there, only an unknown crystal has no finite position
            census.left_out[UNKNOWN_CRYSTAL] += census.events(0)
            census.tallies[:, :, 0] = 0
        return census, {frame: self._layers(frame, [sums for _, sums in copies]) for frame in wanted}

    def _layers(self, frame: int, copies: list[dict[_Part, Counts]]) -> Array:
        """A frame's counts, from the copies of the sums, which are used up."""

        def settled(fold: int | None) -> Array | None:
            parts = [own.pop((frame, fold)) for own in copies if (frame, fold) in own]
            return parts[0].settled(parts[1:]) if parts else None

        if (layers := settled(None)) is None:
            layers = self.backend.xp.zeros((self.layers, *self.rules.mesh.shape), np.float32)
        for fold in range(self.rules.folds):
            if (own := settled(fold)) is not None:
                layers[fold] += own[0]
                layers[self.rules.folds :] += own[1:]
        return layers

    def _new_counts(self, layers: int, fold: int | None = None) -> Counts:
        """Those for the events of one given fold have only its layer, and that of the delayeds."""
        rules = self.rules if fold is None else replace(self.rules, folds=1)
        return self.backend.tuned(Counts)(self.backend, rules, layers - self.rules.folds + rules.folds)
