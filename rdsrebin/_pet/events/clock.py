"""The events' times: their span, their rate, and the frames that they fall in."""

import math
from collections.abc import Iterator

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import ASSUMED, SourceFacts
from rdsrebin._types import Array, Frames

_MOST_SAMPLES = 1 << 17
_RATE_BINS = 100
_AGREEMENT = 0.02
_LONGEST_SCAN_S = 2 * 86400
_LEAST_FRAMED = 0.01
"""Of a scan's time. A unit that is wrong by a thousand leaves less in the frames, and a chosen excerpt more."""


def span_of(times: Array) -> tuple[float, float]:
    """The least and the greatest finite time; (∞, −∞) if there is none."""
    first, last = float(times.min(initial=math.inf)), float(times.max(initial=-math.inf))
    if len(times) and not (math.isfinite(first) and math.isfinite(last)):
        return span_of(times[np.isfinite(times)])
    return first, last


class Clock:
    """Follows the times of all the events, chunk by chunk and in order, in bounded memory."""

    def __init__(self) -> None:
        self.first, self.last = math.inf, -math.inf
        self._samples: list[Array] = []
        self._held, self._seen, self._stride = 0, 0, 1

    def add(self, times: Array) -> tuple[float, float]:
        """Take in a chunk's times, and return their span."""
        first, last = span_of(times)
        self.first, self.last = min(self.first, first), max(self.last, last)
        self._samples.append(times[-self._seen % self._stride :: self._stride].copy())
        self._held, self._seen = self._held + len(self._samples[-1]), self._seen + len(times)
        while self._held > _MOST_SAMPLES:
            self._samples, self._stride = [np.concatenate(self._samples)[::2].copy()], 2 * self._stride
            self._held = len(self._samples[0])
        return first, last

    @property
    def span(self) -> tuple[float, float] | None:
        return (self.first, self.last) if self.first <= self.last else None

    def steps(self) -> Array:
        """The waits between the different times, in a sample of them."""
        times = np.concatenate([np.empty(0), *self._samples])
        return np.diff(np.unique(times[np.isfinite(times)]))

    def tick(self) -> float:
        """The usual wait between two times where many events share each, as with time tags; else 0."""
        steps = self.steps()
        return float(np.median(steps)) if 0 < 10 * len(steps) < self._held else 0.0

    def rate(self) -> tuple[Array, Array] | None:
        """Times from the first event, and the events per second there."""
        if not 0 < self.last - self.first < math.inf:
            return None
        times = np.concatenate(self._samples) - self.first
        bins = int(np.clip(self._held // 200, 1, _RATE_BINS))
        # Many events share a time tag. Each tag's events are spread up to the next, lest the tags beat with the bins.
        tags, counts = np.unique(times[np.isfinite(times)], return_counts=True)
        if len(tags) < 2:
            return None
        ends = np.append(tags, tags[-1] + np.diff(tags).min())
        edges = np.linspace(0, ends[-1], min(bins, len(tags)) + 1)
        before = np.interp(edges, ends, np.append(0, np.cumsum(counts)))
        return (edges[1:] + edges[:-1]) / 2, np.diff(before) * self._stride / np.diff(edges)


def scan_span(facts: SourceFacts, clock: Clock, monitor: Monitor) -> tuple[float, float] | None:
    """From the first event, as long as the header says if the events bear that out, and else up to the last event."""
    stated = facts.duration_s
    if not stated:
        return clock.span
    first, last = clock.span or (0.0, 0.0)
    unseen = stated - (last - first)
    if facts.beds or first == last or 0 <= unseen <= max(_AGREEMENT * stated, 10 * clock.steps().max(initial=0)):
        return first, first + stated
    if abs(unseen) > max(_AGREEMENT * stated, 1):  # headers give whole seconds
        monitor.warn(
            f"{facts.label} states a duration of {stated:g} s, but its events span {last - first:g} s, which is used."
            + unit_hint(facts)
        )
    return first, last


def unit_hint(facts: SourceFacts) -> str:
    """A sentence for a message about times whose unit nobody has stated."""
    assumed = facts.origins.get("time", "").endswith(ASSUMED)
    return " The times have no unit and are taken as seconds; --time-unit gives another." * assumed


def by_frame(
    chunk: Chunk, span: tuple[float, float], frames: Frames, zero: float
) -> Iterator[tuple[int | None, Chunk]]:
    """The parts of a chunk in each frame, and in none. A frame holds its end only if no other starts there."""
    starts, durations = np.array(frames).T

    def frame_of(times: Array) -> Array:
        since = times - zero
        frame = np.searchsorted(starts, since, side="right") - 1
        return np.where((frame >= 0) & (since <= (starts + durations)[frame]), frame, -1)

    first, last = frame_of(np.array(span))
    if first == last >= 0 and np.isfinite(chunk["time"].sum()):
        yield int(first), chunk
        return
    frame = frame_of(chunk["time"])
    order = np.argsort(frame.astype(np.int16 if len(frames) < 1 << 15 else np.int32), kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(frame[order])) + 1):
        part = {name: values[members] for name, values in chunk.items() if name != "time"}
        yield (int(frame[members[0]]) if frame[members[0]] >= 0 else None), part


def covered(frames: Frames, duration_s: float) -> Array:
    """The share of the scan that each frame takes."""
    starts, durations = np.array(frames).T
    return np.clip(np.minimum(starts + durations, duration_s) - starts, 0, None) / max(duration_s, 1e-300)


def check_times(facts: SourceFacts, clock: Clock, frames: Frames | None, scan_s: float, monitor: Monitor) -> None:
    """Warn of an unlikely unit, and of times too coarse for the frames. Refuse frames where time stands still."""
    reach = sum(frames[-1]) if frames else math.inf
    if unit_hint(facts) and reach < _LEAST_FRAMED * scan_s:
        monitor.warn(f"The frames end after {reach:g} s, but the events span {scan_s:g} s.{unit_hint(facts)}")
    elif unit_hint(facts) and scan_s > _LONGEST_SCAN_S:
        monitor.warn(f"The events of {facts.label} span {scan_s / 86400:.3g} days.{unit_hint(facts)}")
    if not frames:
        return
    if clock.first == clock.last and frames[0][1] < (1 - _AGREEMENT) * scan_s:
        raise InputError(
            f"All events of {facts.label} have one time, so its {scan_s:g} s cannot be divided. Omit --frames."
        )
    if tick := clock.tick():
        starts, durations = np.array(frames).T
        ticks = np.ceil((starts + durations) / tick - 1e-6) - np.ceil(starts / tick - 1e-6)
        wrong = np.abs(ticks * tick / durations - 1) * (starts + durations <= scan_s + tick)
        if wrong.max() > 0.05:
            monitor.warn(
                f"The times of {facts.label} step by {tick:g} s, so a frame's counts are off by up to "
                f"{wrong.max():.0%}. Give --frames in multiples of that."
            )


def warn_of_idle_frames(frames: Frames, prompts: Array, duration_s: float, monitor: Monitor, hint: str = "") -> None:
    """Name, counting from 1, the frames that are empty or that the scan does not fill."""
    late = [k for k, (start, _) in enumerate(frames) if start > duration_s]
    empty = [k for k in range(len(frames)) if not prompts[k] and k not in set(late)]
    cut = [k for k, (start, length) in enumerate(frames) if start <= duration_s < start + 0.95 * length and prompts[k]]
    for numbers, fault in (
        (late, f"past the end of the scan, which lasts {duration_s:g} s, and left at zero"),
        (empty, "empty, and left at zero"),
        (cut, f"cut short by the end of the scan, at {duration_s:g} s"),
    ):
        if numbers:
            names = ", ".join(str(k + 1) for k in numbers[:8]) + (f" and {len(numbers) - 8} more" * (len(numbers) > 8))
            remedy = "Check --frames." + hint * (numbers is late)
            monitor.warn(f"Frame{'s' * (len(numbers) > 1)} {names} of {len(frames)}: {fault}. {remedy}")
