"""The sizes of the experiments, and how one of them hands in its tables and its figure."""

import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rdsrebin._types import Array


@dataclass(frozen=True)
class Sizes:
    counts: tuple[int, ...]
    """Numbers of samples."""
    knots: dict[int, int]
    """Along each axis, by dimension. Errors are taken on the same grid."""
    coarse_knots: int
    lambdas: tuple[float, ...]
    most_samples: int
    """A cap on the experiments that have numbers of their own."""
    sinogram_bins: int


FULL = Sizes(tuple(10**k for k in range(2, 7)), {2: 132, 3: 40}, 44, tuple(2.0 ** np.arange(-7, 7)), 10**6, 256)
QUICK = Sizes((2000,), {2: 20, 3: 6}, 8, (0.1, 1.0), 2000, 24)


class Run:
    """One experiment. Its random numbers do not depend on which others are run."""

    def __init__(self, name: str, folder: Path, sizes: Sizes, seed: int, files: dict[str, Any]) -> None:
        self.name, self.folder, self.sizes, self.files = name, folder, sizes, files
        self.rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        self._text: list[str] = []
        self._figure = Figure(layout="constrained")

    def carry_out(self, experiment: Callable[["Run"], None]) -> None:
        """Write NAME.md and NAME.png. The tables end with the warnings of the fits, counted by kind."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            experiment(self)
        kinds = Counter(re.split(r" \(|; ", str(warning.message))[0] for warning in caught)
        text = "\n\n".join([*self._text, *(f"Warning, {count} times: {kind}" for kind, count in kinds.items())]) + "\n"
        (self.folder / f"{self.name}.md").write_text(text, "utf-8")
        self._figure.savefig(self.folder / f"{self.name}.png", dpi=90)
        print(text, flush=True)

    def panels(self, rows: int, columns: int, cell: tuple[float, float] = (3.6, 3.0), **shared: Any) -> Array:
        """The (rows, columns) axes of the figure, each `cell` inches."""
        self._figure.set_size_inches(columns * cell[0], rows * cell[1])
        return self._figure.subplots(rows, columns, squeeze=False, **shared)

    def table(self, title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], style: str = ".1f") -> None:
        def line(cells: Sequence[Any]) -> str:
            return f"| {' | '.join(format(cell, style if isinstance(cell, float) else '') for cell in cells)} |"

        self._text.append("\n".join([f"## {title}", "", line(header), "|---" * len(header) + "|", *map(line, rows)]))


def decibels(estimate: Array, truth: Array) -> float:
    """The paper's measure: 10 log10 of the mean squared error."""
    return float(10 * np.log10(np.mean(np.square(estimate - truth, dtype=float))))


def powers(counts: Iterable[int]) -> list[str]:
    return [f"{count:.0e}".replace("e+0", "e") for count in counts]
