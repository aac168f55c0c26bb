"""Which fold a row goes to where rows are not independent events, and what one independent event then weighs.

A held-out score is honest only if the folds are independent. A hash of a row's place sees to that, but for:

- copies of one event. In different folds they make a rough fit look good, so they are kept together.
- rows that are counts, as a histogram's bins are. Held out whole they make every fit look bad, so they are split.

Lines of a lattice also repeat by chance, and those are independent events. All of this is on the host.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rdsrebin._types import Array

SAMPLE = 1 << 16
"""The rows that tell what kind a list is."""
_LEAST_COPIED = 3
_FEW_VALUES = 0.3
"""A coordinate is discrete if it has fewer values than this for each distinct row."""
_CONTINUOUS_ROWS = 2048
"""Fewer distinct rows could all be lines of a lattice that pass through one point."""
_FILLED = 0.05
_MEDIAN_OF_SQUARE = 0.455
"""Of a standard normal variable."""
_MOST_KEYS = 1 << 15
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)

Columns = Sequence[Array]


def keys_of(columns: Columns) -> Array:
    """uint64: a hash of each row's values."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys ^= np.ascontiguousarray(column).view(f"u{column.itemsize}")
        keys *= _MIXERS[0]
        keys ^= keys >> np.uint64(32)
    return keys


@dataclass(frozen=True)
class Folding:
    """The rule for one list. By default a row's place decides its fold."""

    by_value: bool = False
    """The list holds copies, so a row's values decide."""
    unit: float | None = None
    """If rows are counts: the weight of one event."""

    @classmethod
    def of(
        cls, columns: Columns, weights: Array | None, rows: int | None, views: Callable[[], Iterable[Columns]]
    ) -> "Folding":
        """The rule that a sample of usable rows calls for.

        Args:
            rows: about how many the whole list has.
            views: gives the sample in each of the coordinates in which it might lie on a lattice.
        """
        times = _multiplicities(keys_of(columns))
        repeats = np.count_nonzero(times > 1) >= _LEAST_COPIED
        weighted = weights is not None and np.unique(weights[weights > 0]).size > 1
        if not (repeats or weighted):
            return cls()
        lattice = next((view for view in views() if all(_is_discrete(axis, len(times)) for axis in view)), None)
        if weights is not None and weighted and lattice is not None:
            unit = _quantum(weights[weights > 0]) or (None if repeats else _dispersion(lattice, weights))
            if unit:
                return cls(unit=unit)
        continuous = lattice is None and len(columns) > 1 and len(times) > _CONTINUOUS_ROWS
        return cls(by_value=bool(repeats and (continuous or _are_copies(times, rows))))

    def parts(
        self, keys: Array | None, weights: Array | None, folds: int, seed: Sequence[int]
    ) -> Iterator[tuple[int, Array, Array | None, bool]]:
        """For a rule that is not the default: a fold, rows of it, their weights there, and whether they came before.

        `keys` are needed `by_value`. The first of `seed` is the list's, and the rest tell its pieces apart.
        """
        if keys is not None:
            mixed = (keys ^ np.uint64(seed[0] * 0x6C8E9CF5 % (1 << 64))) * _MIXERS[1]
            own = ((mixed >> np.uint64(32)) * np.uint64(folds)) >> np.uint64(32)
            for fold in range(folds):
                rows = np.flatnonzero(own == fold)
                yield fold, rows, None if weights is None else weights[rows], False
            return
        assert weights is not None
        assert self.unit
        usable = np.isfinite(weights) & (weights > 0)
        events = np.clip(np.rint(np.where(usable, weights, 0).astype(float) / self.unit), 1, 2**53).astype(np.int64)
        drawn, came = np.random.default_rng(seed).multinomial(events, [1 / folds] * folds), np.zeros(len(events), bool)
        for fold, own in enumerate(drawn.T):
            for again in (True, False):
                rows = np.flatnonzero((own > 0) & (came == again))
                yield fold, rows, (weights[rows] * (own[rows] / events[rows])).astype(weights.dtype), again
            came |= own > 0


class Noise:
    """Gathers what one independent event weighs, which is the variance of a sum of rows over its mean."""

    def __init__(self) -> None:
        self._weight = self._squares = 0.0
        self._keys: list[Array] = []
        self._held, self._stride = 0, 1

    def add_weights(self, weights: Array) -> None:
        usable = weights[np.isfinite(weights) & (weights > 0)].astype(float)
        self._weight, self._squares = self._weight + usable.sum(), self._squares + usable @ usable

    def add_keys(self, keys: Array | range) -> None:
        """Rows with the same key are copies. Only the multiples of a growing stride are kept."""
        if isinstance(keys, range):
            self._stride = max(self._stride, 1 << (len(keys) // _MOST_KEYS).bit_length() >> 1)
            keys = np.arange(keys.start + -keys.start % self._stride, keys.stop, self._stride, dtype=np.uint64)
        self._keys.append(self._thinned(keys))
        self._held += len(self._keys[-1])
        while self._held > _MOST_KEYS and self._stride < 1 << 40:
            kept, self._stride = np.concatenate(self._keys), 2 * self._stride
            self._keys = [self._thinned(kept)]
            self._held = len(self._keys[0]) if len(self._keys[0]) < 0.9 * len(kept) else 0  # one key may be most

    def _thinned(self, keys: Array) -> Array:
        return keys[keys & np.uint64(self._stride - 1) == 0]

    def absorb(self, other: "Noise") -> "Noise":
        self._weight, self._squares = self._weight + other._weight, self._squares + other._squares
        self._stride, self._keys = max(self._stride, other._stride), self._keys + other._keys
        return self

    def event_weight(self, folding: Folding, has_copies: bool) -> float:
        """Σ w² / Σ w over the independent events."""
        weight = folding.unit or (float(self._squares / self._weight) if self._weight else 1.0)
        if not (has_copies and self._keys and len(keys := self._thinned(np.concatenate(self._keys)))):
            return weight
        times = _multiplicities(keys)
        times = times[times <= 4 * np.quantile(times, 0.99)]  # Rows of padding are all alike, and are no events.
        return weight * float(times @ times / times.sum())


def _multiplicities(values: Array) -> Array:
    """How often each distinct value occurs."""
    ordered = np.sort(values)
    return np.diff(np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True]))


def _is_discrete(values: Array, rows: int) -> bool:
    """Whether a coordinate numbers crystals, or takes few values, or evenly spaced ones."""
    if values.dtype.kind in "iu":
        return True
    gaps = np.diff(np.unique(values))
    return len(gaps) < _FEW_VALUES * rows or bool(len(gaps) >= 8 and np.quantile(gaps, 0.05) > 0.7 * np.median(gaps))


def _are_copies(times: Array, rows: int | None) -> bool:
    """Whether lines of a lattice repeat as chance would not have them, and seldom by chance.

    Among Poisson counts of any means, the numbers of lines hit k times obey n[k−1] n[k+1] ≥ n[k]² k / (k + 1).
    """
    lines = np.bincount(times, minlength=times.max() + 2)
    k = 2 + int(lines[2:].argmax())
    below, above = (n + 3 * math.sqrt(n) + 3 for n in lines[[k - 1, k + 1]].tolist())
    here, sampled = max(lines[k] - 3 * math.sqrt(lines[k]), 0), int(times.sum())
    by_chance = (times @ times / sampled / k - 1) * (rows or 100 * sampled) / sampled
    return bool(2 * below * above < here**2 * k / (k + 1) and by_chance < 1)


def _quantum(weights: Array) -> float | None:
    """The weight of which all are whole multiples, if there is one."""
    if (weights == np.rint(weights)).all() and weights.max() < 2**53:
        return float(np.gcd.reduce(weights.astype(np.int64)))
    multiples = weights.astype(float) / weights.min()
    whole = abs(multiples - np.rint(multiples)) < np.minimum(1e-4 * multiples, 0.1)
    return float(weights.min()) if whole.all() else None


def _dispersion(lattice: Columns, weights: Array) -> float | None:
    """Variance over mean from bin to bin, if the rows fill their lattice as scaled or corrected counts would."""
    if len(weights) < max(_FILLED * math.prod(np.unique(axis).size for axis in lattice), 32):
        return None
    ordered = weights[np.lexsort(lattice[::-1])].astype(float)
    before, here, after = ordered[:-2], ordered[1:-1], ordered[2:]
    mean = (before + here + after) / 3
    busy = mean >= np.median(mean[mean > 0])
    ratios = (here - (before + after) / 2)[busy] ** 2 / (1.5 * mean[busy])
    return float(np.median(ratios)) / _MEDIAN_OF_SQUARE or None
