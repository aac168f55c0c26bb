"""One pass over an acquisition: every event is deposited, or dropped for a reason."""

import math
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rdsrebin._backends.array.events import DELAYED, PROMPT, REASONS, Counts, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.clock import Clock, Frames, by_frame
from rdsrebin._pet.events import UNKNOWN_CRYSTAL, Chunk, CrystalSource, EventSource, length_of
from rdsrebin._types import Array

UNFRAMED = "in no frame"
_BUDGET_BYTES = 256 << 20
"""For the sums of one pass. One frame may take more."""
_SPARE_LAYERS = 12
"""However large the mesh, threads may hold this many layers between them: solving takes as much memory later."""
_MOST_WORKERS = 4
"""More would only wait for the reader."""


@dataclass
class Census:
    """The account of a whole acquisition."""

    tallies: Array
    """(frames, 2, outcomes): the events and their weight, as `Counts.add` gives them."""
    clock: Clock = field(default_factory=Clock)
    left_out: Counter[str] = field(default_factory=Counter)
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

    def __init__(
        self, backend: Backend, source: EventSource, rules: Rules, layers: int, frames: Frames | None, monitor: Monitor
    ) -> None:
        self.backend, self.source, self.rules, self.layers = backend, source, rules, layers
        self.frames, self.monitor = frames, monitor
        self._chunks = source.chunks
        if isinstance(source, CrystalSource):
            self._chunks, self.rules = source.pairs, replace(rules, crystals=backend.to_device(source.crystals))
        nodes, many = math.prod(size + 2 for size in rules.mesh.shape), len(frames or [0])
        affordable = max(_BUDGET_BYTES // (8 * layers * nodes), 1)
        self._workers = min(backend.threads, _MOST_WORKERS, max(affordable // many, _SPARE_LAYERS // layers, 1))
        self.frames_at_once = max(affordable // self._workers, 1)
        self._zero: float | None = None

    def read(self, wanted: Collection[int]) -> tuple[Census, dict[int, Array]]:
        """The account of all frames, and float32 (layers, *shape) counts on the device for the wanted ones."""
        census, sums = self._pass(wanted)
        if self.frames and self._zero is not None and census.clock.first < self._zero:
            self._zero = census.clock.first  # the file is not in time order, and began before its first chunk did
            del sums
            census, sums = self._pass(wanted)
        counts = {}
        for frame in wanted:
            parts = [own.pop(frame) for own in sums if frame in own] or [self._new_counts(self.layers)]
            while len(parts) > 1:
                parts[0].absorb(parts.pop())
            counts[frame] = parts.pop().settled()
        return census, counts

    def _new_counts(self, layers: int) -> Counts:
        return self.backend.tuned(Counts)(self.backend, self.rules, layers)

    def _pass(self, wanted: Collection[int]) -> tuple[Census, list[dict[int, Counts]]]:
        backend, turn, failed = self.backend, threading.Lock(), threading.Event()
        census = Census(np.zeros((len(self.frames or [0]), 2, DELAYED + 1)))
        parts = self._parts(census)

        def work(_: int) -> tuple[Array, dict[int, Counts]]:
            tallies, sums = backend.xp.zeros(census.tallies.shape), dict[int, Counts]()
            unwanted = self._new_counts(0)
            try:
                while not failed.is_set():
                    with turn:
                        part = next(parts, None)
                    if part is None:
                        break
                    frame, first, chunk = part
                    if frame in wanted and frame not in sums:
                        sums[frame] = self._new_counts(self.layers)
                    tallies[frame] += sums.get(frame, unwanted).add(chunk, first)
            except BaseException:
                failed.set()
                raise
            return backend.to_host(tallies), sums

        tallies, sums = zip(*backend.map(work, range(self._workers)), strict=True)
        census.tallies += sum(tallies)
        if self.rules.crystals is not None:  # there, only an unknown crystal has no finite position
            census.left_out[UNKNOWN_CRYSTAL] += census.events(0)
            census.tallies[:, :, 0] = 0
        return census, list(sums)

    def _parts(self, census: Census) -> Iterator[tuple[int, int, Chunk]]:
        """(frame, the number of its first event, events), with the clock and the progress kept on the way."""
        seen = 0
        for chunk in self._chunks(census.left_out):
            span = census.clock.add(chunk["time"]) if "time" in chunk else (math.inf, -math.inf)
            if self._zero is None and math.isfinite(span[0]):
                self._zero = span[0]
            if not length_of(chunk):
                continue
            for frame, part in by_frame(chunk, span, self.frames, self._zero or 0.0) if self.frames else [(0, chunk)]:
                if frame is None:
                    census.left_out[UNFRAMED] += length_of(part)
                else:
                    yield frame, seen, part
                seen += length_of(part)
            self.monitor.progress("reading events", seen, self.source.facts.rows)
