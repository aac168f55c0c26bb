"""One pass over the events that notes how many there are and how far they reach."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rdsrebin._events import Chunk
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._types import Array

_STRAY_SHARE = 1e-4
_STRAY_FACTOR = 1.5


@dataclass
class Span:
    """The range of some finite values, and that of their bulk: all but a few strays at either end of each piece."""

    low: float = math.inf
    high: float = -math.inf
    _bulk_low: float = math.inf
    _bulk_high: float = -math.inf

    def add(self, values: Array) -> None:
        values = values[np.isfinite(values)]
        if strays := math.ceil(len(values) * _STRAY_SHARE):
            values.sort()
            self.low, self.high = min(self.low, float(values[0])), max(self.high, float(values[-1]))
            self._bulk_low = min(self._bulk_low, float(values[strays - 1]))
            self._bulk_high = max(self._bulk_high, float(values[-strays]))

    @property
    def is_empty(self) -> bool:
        return self.low > self.high

    def without_strays(self) -> tuple[float, float]:
        """The range, less any end that lies far beyond the bulk."""
        reach = (_STRAY_FACTOR - 1) * (self._bulk_high - self._bulk_low)
        low = self.low if self.low >= self._bulk_low - reach else self._bulk_low
        return low, self.high if self.high <= self._bulk_high + reach else self._bulk_high


@dataclass
class Survey:
    """What an acquisition holds. Lengths are in mm and times in seconds."""

    prompts: int = 0
    delayed: int = 0
    unusable: int = 0
    """Those of the prompts and delayeds that define no line: not finite, or with coincident endpoints."""
    total_weight: float | None = None
    left_out: Counter[str] = field(default_factory=Counter)
    """Rows that the reader did not pass on, by reason."""
    spans: dict[str, Span] = field(default_factory=dict)
    """Of `distance` (|s|), and if known `z` (mid-points), `time`, `tof` (ps) and `detector` (the ends' radius)."""

    def add(self, chunk: Chunk) -> None:
        with np.errstate(all="ignore"):
            values = _measures(chunk)
        delayed = int(np.count_nonzero(chunk.get("delayed", False)))
        self.prompts += len(values["distance"]) - delayed
        self.delayed += delayed
        self.unusable += int(np.count_nonzero(~np.isfinite(values["distance"])))
        if "weight" in chunk:
            weights = chunk["weight"][np.isfinite(chunk["weight"])]
            self.total_weight = (self.total_weight or 0.0) + float(weights.sum(dtype=np.float64))
        for name, measure in values.items():
            self.spans.setdefault(name, Span()).add(measure)


def survey(source: EventSource, monitor: Monitor) -> Survey:
    """Read all events once."""
    found = Survey()
    for chunk in source.chunks(found.left_out):
        found.add(chunk)
        monitor.progress("surveying events", found.prompts + found.delayed, source.facts.rows)
    return found


def _measures(chunk: Chunk) -> dict[str, Array]:
    measures: dict[str, Array] = {name: chunk[name] for name in ("z", "time", "tof") if name in chunk}
    if "theta" in chunk:
        return {"distance": np.where(np.isfinite(chunk["theta"]), np.abs(chunk["s"]), np.nan), **measures}
    x1, y1, x2, y2 = (chunk[name] for name in ("x1", "y1", "x2", "y2"))
    if "z1" in chunk:
        measures["z"] = (chunk["z1"] + chunk["z2"]) / 2
    distance = np.abs(x1 * y2 - x2 * y1) / np.sqrt((x2 - x1) ** 2 + (y2 - y1) ** 2)
    return {"distance": distance, **measures, "detector": np.sqrt(x1 * x1 + y1 * y1)}
