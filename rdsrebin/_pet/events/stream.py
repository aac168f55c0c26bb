"""The one way through an acquisition: batches of events, each of one frame, with a fold for each event."""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from rdsrebin._backends.array.gridding import folds_of
from rdsrebin._backends.backend import Backend
from rdsrebin._density.folding import SAMPLE, Folding, Noise, keys_of
from rdsrebin._events import Chunk, Events, length_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.clock import Clock, by_frame
from rdsrebin._pet.events.repeats import Tiles, folding_of, identity, is_continuous
from rdsrebin._pet.events.source import CrystalSource, EventSource
from rdsrebin._types import Array, Frames

UNFRAMED = "in no frame"
MOST_WORKERS = 4
"""More would only wait for the reader."""
Outcome = TypeVar("Outcome")


class Batch(NamedTuple):
    frame: int
    number: int
    """The place of its first event in the acquisition, from which the folds follow. Each tile of a list begins at 0."""
    events: Events
    fold: int | None = None
    """That of all its events, where their places do not decide."""
    came_before: bool = False
    """Its rows are counts that were split among the folds, and an earlier batch had a part of each."""


@dataclass
class Log:
    """What a pass saw on the way."""

    clock: Clock = field(default_factory=Clock)
    left_out: Counter[str] = field(default_factory=Counter)
    """Events that came in no batch, by reason."""
    folding: Folding = field(default_factory=Folding)
    is_tiled: bool = False
    noise: defaultdict[int, Noise] = field(default_factory=lambda: defaultdict(Noise))
    """For each frame."""

    def event_weight(self, frames: Iterable[int]) -> float:
        """The variance over the mean of the counts of some frames together."""
        noise = reduce(Noise.absorb, (self.noise[frame] for frame in frames), Noise())
        return noise.event_weight(self.folding, self.is_tiled or self.folding.by_value)


class Stream:
    """Every pass gives the same batches, and so puts each event in the same fold."""

    def __init__(
        self, source: EventSource, frames: Frames | None, monitor: Monitor, folds: int = 1, seed: int = 0
    ) -> None:
        self.source, self.frames, self.monitor, self.folds, self.seed = source, frames, monitor, folds, seed
        self.crystals: Array | None = None
        """If events name crystals: the table of `array/events.located`."""
        self._chunks = source.chunks
        if isinstance(source, CrystalSource):
            self._chunks, self.crystals = source.pairs, source.crystals
        self._zero: float | None = None
        self._folding: Folding | None = None

    @property
    def frame_count(self) -> int:
        return len(self.frames or [0])

    def folds_of(self, batch: Batch) -> Array:
        """int32: the fold of each event."""
        if batch.fold is not None:
            return np.full(len(batch.events), batch.fold, np.int32)
        return folds_of(np, batch.number, len(batch.events), self.seed, self.folds)

    def sweep(
        self,
        backend: Backend,
        workers: int,
        work: Callable[[Iterator[Batch]], Outcome],
        label: str,
        restart: Callable[[], None],
    ) -> tuple[Log, list[Outcome]]:
        """One pass, in which each of `workers` threads runs `work` on the batches that fall to it.

        The pass is repeated if it shows its frames or folds to be wrong. `restart` then clears what `work` has summed.
        """
        log, turn, failed = Log(), threading.Lock(), threading.Event()
        batches = self._batches(log, label)

        def own_batches() -> Iterator[Batch]:
            while not failed.is_set():
                with turn:
                    batch = next(batches, None)
                if batch is None:
                    return
                yield batch

        def worker(_: int) -> Outcome:
            try:
                return work(own_batches())
            except BaseException:
                failed.set()
                raise

        outcomes = backend.map(worker, range(workers))
        # A file that is not in time order may have begun before its first chunk did.
        began_earlier = self.frames and self._zero is not None and log.clock.first < self._zero
        if began_earlier:
            self._zero = log.clock.first
        if began_earlier or log.folding != (self._folding or log.folding):
            del outcomes
            restart()
            return self.sweep(backend, workers, work, label, restart)
        if log.is_tiled or log.folding.by_value:
            self.monitor.notice("The list holds copies of events. They count in the totals, but not as new evidence.")
        return log, outcomes

    def _batches(self, log: Log, label: str) -> Iterator[Batch]:
        seen, number, tiles, first = 0, 0, None, None
        for chunk in self._chunks(log.left_out):
            span = log.clock.add(chunk["time"]) if "time" in chunk else (math.inf, -math.inf)
            if self._zero is None and math.isfinite(span[0]):
                self._zero = span[0]
            if not length_of(chunk):
                continue
            if tiles is None:
                tiles, first = Tiles(chunk), {name: values[:SAMPLE].copy() for name, values in chunk.items()}
                log.folding = self._folding = self._folding or folding_of(chunk, self.source.facts.rows)
            plain = log.folding == Folding()
            for start, piece in tiles.cut(chunk, number) if plain else [(number, chunk)]:
                number = start
                parts = by_frame(piece, span, self.frames, self._zero or 0.0) if self.frames else [(0, piece)]
                for frame, part in parts:
                    if frame is None:
                        log.left_out[UNFRAMED] += length_of(part)
                    else:
                        yield from self._folded(log, frame, number, part)
                    number += length_of(part)
            seen += length_of(chunk)
            self.monitor.progress(label, seen, self.source.facts.rows)
        if tiles and first:
            log.is_tiled = tiles.found
            if tiles.first_recurs and not tiles.found and is_continuous(first):
                self._folding = Folding(by_value=True)  # The copies lie too far apart for the first chunk to show them.

    def _folded(self, log: Log, frame: int, number: int, chunk: Chunk) -> Iterator[Batch]:
        """Some events of one frame as one batch, or as some for each fold."""
        folding, noise, weights = log.folding, log.noise[frame], chunk.get("weight")
        keys = keys_of(identity(chunk)) if folding.by_value else None
        noise.add_keys(range(number, number + length_of(chunk)) if keys is None else keys)
        if weights is not None:
            noise.add_weights(weights[~chunk["delayed"]] if "delayed" in chunk else weights)
        if self.folds == 1 or folding == Folding():
            yield Batch(frame, number, Events.of(chunk))
            return
        for fold, rows, shares, came_before in folding.parts(keys, weights, self.folds, (self.seed, number)):
            if len(rows):
                part = {name: values[rows] for name, values in chunk.items()}
                events = Events.of(part if shares is None else part | {"weight": shares})
                yield Batch(frame, number, events, fold, came_before)
                number += len(rows)
