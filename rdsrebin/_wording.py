"""Pieces of text that messages and tables in several layers share."""

from collections.abc import Iterable, Sequence


def dimensions(shape: Iterable[int]) -> str:
    """A shape as "128 × 256"."""
    return " × ".join(map(str, shape))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A line for each row of a table, with the cells of a column starting at the same place."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
