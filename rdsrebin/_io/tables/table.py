"""A table as a file holds it, before its columns have any meaning."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._types import Array


@dataclass(frozen=True)
class Field:
    """One column of a file."""

    length: int | None = None
    """None where only reading would tell."""
    unit: str | None = None
    unit_is_shared: bool = False
    """The unit was stated for the whole table, so it holds only for the columns that it can measure."""


@dataclass(frozen=True)
class Table:
    """Columns by the file's own names. Those without a name are called "1", "2" and so on."""

    label: str
    """What messages call the table: its file."""
    fields: dict[str, Field]
    read: Callable[[Sequence[str], Counter[str]], Iterator[dict[str, Array]]]
    """The named columns, in pieces of equal length and in any type. Rows left out are counted by reason."""
    rows: int | None = None
    """An estimate, where the fields have no length."""
    order_is_arbitrary: bool = False
    """The columns are separate arrays, so that their positions mean nothing."""

    @property
    def unnamed(self) -> list[str]:
        return [name for name in self.fields if name.isdecimal()]

    def sample(self, names: Sequence[str]) -> dict[str, Array]:
        """The first piece of the named columns; nothing for an empty table."""
        return next(self.read(names, Counter()), {})

    def without(self, judged: Sequence[str], judge: Callable[[dict[str, Array]], dict[str, Array]]) -> "Table":
        """The table less the rows that `judge` marks, from the columns `judged`. A row counts for its first reason."""

        def read(names: Sequence[str], dropped: Counter[str]) -> Iterator[dict[str, Array]]:
            for piece in self.read(list(dict.fromkeys([*names, *judged])), dropped):
                kept = np.ones(len(piece[judged[0]]), bool)
                for reason, marked in judge(piece).items():
                    dropped += Counter({reason: int(np.count_nonzero(kept & marked))})
                    kept &= ~marked
                if kept.any():
                    yield {name: piece[name][kept] for name in names}

        return replace(self, read=read)
