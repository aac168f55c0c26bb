"""What the events of an acquisition say about their independence. See `_density/folding.py`."""

from collections.abc import Iterator, Sequence

import numpy as np

from rdsrebin._backends.array.events import lines
from rdsrebin._density.folding import SAMPLE, Columns, Folding
from rdsrebin._events import Chunk, length_of
from rdsrebin._types import Array

_IDENTITY = ("x1", "y1", "x2", "y2", "theta", "s", "first", "second", "z", "z1", "z2", "tof")
"""Copies agree in these. Their times may have been shifted."""
_HEAD = 32
_LEAST_MATCH = 8
_SHORTEST_TILE = 1024


def identity(chunk: Chunk) -> list[Array]:
    return [chunk[name] for name in _IDENTITY if name in chunk]


def folding_of(chunk: Chunk, rows: int | None) -> Folding:
    """The rule that the first events of an acquisition call for."""
    sample = {name: values[:SAMPLE] for name, values in chunk.items() if name in (*_IDENTITY, "weight")}
    usable = np.isfinite(sample.get("weight", 0) + sum(identity(sample)[:2]))
    if not usable.all():
        sample = {name: values[usable] for name, values in sample.items()}
    if not length_of(sample):
        return Folding()

    def views() -> Iterator[Columns]:
        yield [sample[name] for name in _IDENTITY[:8] if name in sample]
        if "x1" in sample:  # A histogram's bins may have been given ends.
            with np.errstate(all="ignore"):
                theta, s, _ = lines(np, sample)
            yield [theta.round(4), s.round(2)]

    return Folding.of(identity(sample), sample.get("weight"), rows, views)


def is_continuous(chunk: Chunk) -> bool:
    """Whether no two events would have the same coordinates by chance."""
    columns = [column[:SAMPLE] for column in identity(chunk)[:2]]
    many = max(0.8 * len(columns[0]), 2048)
    return "first" not in chunk and all(np.unique(column).size > many for column in columns)


class Tiles:
    """Finds where a list begins all over again, as one does that was made longer by repeating it."""

    def __init__(self, first_chunk: Chunk) -> None:
        self._head = [column[:_HEAD].view(np.uint32).copy() for column in identity(first_chunk)]
        # Sorted lines of a lattice begin with one line many times over, which is no mark of the list.
        self._is_marked = len(set(zip(*(column.tolist() for column in self._head), strict=True))) >= _LEAST_MATCH
        self.found = False
        self.first_recurs = False
        """Whether the first event was seen again, by itself or at the start of a tile."""

    def cut(self, chunk: Chunk, number: int) -> Iterator[tuple[int, Chunk]]:
        """The pieces of a chunk whose first event has this number, each with the number of its own within a tile."""
        done = 0
        for start in self._starts([column.view(np.uint32) for column in identity(chunk)], number):
            if number + start - done >= _SHORTEST_TILE:
                if start > done:
                    yield number, {name: values[done:start] for name, values in chunk.items()}
                number, done, self.found = 0, start, True
        yield number, {name: values[done:] for name, values in chunk.items()} if done else chunk

    def _starts(self, columns: Sequence[Array], number: int) -> list[int]:
        length = len(columns[0])
        starts = np.flatnonzero(columns[0] == self._head[0][0]) if self._is_marked else np.empty(0, int)
        starts = starts[starts + number > 0]
        for ahead in range(len(self._head[0])):
            for column, head in zip(columns, self._head, strict=True):
                if not len(starts):
                    return []
                at = starts + ahead
                starts = at[np.where(at < length, column[at % length] == head[ahead], ahead >= _LEAST_MATCH)] - ahead
            self.first_recurs |= bool(len(starts))
        return [int(start) for start in starts]
