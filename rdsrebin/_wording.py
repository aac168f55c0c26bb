"""Pieces of text that messages and tables in several layers share."""

import textwrap
from collections.abc import Iterable, Sequence


def dimensions(shape: Iterable[int]) -> str:
    """A shape as "128 × 256"."""
    return " × ".join(map(str, shape))


def filled(text: str, width: int, indent: int = 0) -> str:
    """Each line broken between words, with what follows a break indented. Paths and flags stay whole."""
    hang = " " * indent
    wrapper = textwrap.TextWrapper(width, subsequent_indent=hang, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, text.splitlines()))


def table(rows: Sequence[Sequence[str]], width: int) -> list[str]:
    """The text of each row, the first being the heading. Columns that do not fit `width` move under their row."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    kept = len(widths)
    while kept > 1 and sum(widths[:kept]) + 2 * (kept - 1) > width:
        kept -= 1
    heading, *lines = ("  ".join(map(str.ljust, row[:kept], widths)).rstrip() for row in rows)
    for k, row in enumerate(rows[1:]):
        moved = (f"  {title}: {cell}" for title, cell in zip(rows[0][kept:], row[kept:], strict=True) if cell)
        lines[k] = "\n".join([lines[k], *(filled(line, width, 4) for line in moved)])
    return [heading, *lines]
