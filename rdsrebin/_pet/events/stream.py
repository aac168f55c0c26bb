"""The one way through an acquisition: batches of events, each of one frame, with a fold for each event."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from rdsrebin._backends.array.gridding import folds_of
from rdsrebin._backends.backend import Backend
from rdsrebin._events import Events, length_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.clock import Clock, by_frame
from rdsrebin._pet.events.source import CrystalSource, EventSource
from rdsrebin._types import Array, Frames

UNFRAMED = "in no frame"
MOST_WORKERS = 4
"""More would only wait for the reader."""
Outcome = TypeVar("Outcome")


class Batch(NamedTuple):
    frame: int
    number: int
    """The place of its first event in the acquisition, from which the folds follow."""
    events: Events


@dataclass
class Log:
    """What a pass saw on the way."""

    clock: Clock = field(default_factory=Clock)
    left_out: Counter[str] = field(default_factory=Counter)
    """Events that came in no batch, by reason."""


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

    @property
    def frame_count(self) -> int:
        return len(self.frames or [0])

    def folds_of(self, batch: Batch) -> Array:
        """int32: the fold of each event."""
        return folds_of(np, batch.number, len(batch.events), self.seed, self.folds)

    def sweep(
        self, backend: Backend, workers: int, work: Callable[[Iterator[Batch]], Outcome], label: str
    ) -> tuple[Log, list[Outcome]]:
        """One pass, in which each of `workers` threads runs `work` on the batches that fall to it."""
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
        if self.frames and self._zero is not None and log.clock.first < self._zero:
            self._zero = log.clock.first  # the file is not in time order, and began before its first chunk did
            del outcomes
            return self.sweep(backend, workers, work, label)
        return log, outcomes

    def _batches(self, log: Log, label: str) -> Iterator[Batch]:
        seen = 0
        for chunk in self._chunks(log.left_out):
            span = log.clock.add(chunk["time"]) if "time" in chunk else (math.inf, -math.inf)
            if self._zero is None and math.isfinite(span[0]):
                self._zero = span[0]
            if not length_of(chunk):
                continue
            for frame, part in by_frame(chunk, span, self.frames, self._zero or 0.0) if self.frames else [(0, chunk)]:
                if frame is None:
                    log.left_out[UNFRAMED] += length_of(part)
                else:
                    yield Batch(frame, seen, Events.of(part))
                seen += length_of(part)
            self.monitor.progress(label, seen, self.source.facts.rows)
