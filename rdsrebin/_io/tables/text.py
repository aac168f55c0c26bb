"""Delimited text as a table, parsed block by block with Arrow."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import GZIP_MAGIC, open_text
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.tables.names import standard_name
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._io.tables.text_layout import COMMENT_MARKS, MISSING, Layout, find_layout, split, uncommented
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

CUT_OFF = "cut-off last row"
_BLOCK_CHARACTERS = 1 << 21
_LONGEST_LINE = 1 << 20
_FIRST_LINES = 2000


class TextFile:
    """A delimited text file whose layout has been found."""

    def __init__(self, path: Path, monitor: Monitor) -> None:
        self._path, self._monitor = path, monitor
        lines = next(self._blocks(0, _LONGEST_LINE), "").split("\n", _FIRST_LINES)[:_FIRST_LINES]
        self._layout = layout = find_layout(str(path), lines)
        self.preamble = "\n".join(line for line in lines[: layout.first_row] if not _is_header(line, layout))
        """The lines above the rows, but for the header."""
        fields = {name: Field(unit=unit) for name, unit in layout.columns.items()}
        self.table = Table(str(path), fields, self._read, self._estimated_rows(lines[layout.first_row :]))

    def _estimated_rows(self, first_rows: list[str]) -> int | None:
        if not any(map(uncommented, first_rows)):
            return 0
        if read_head(self._path, 2) == GZIP_MAGIC:
            return None
        return math.ceil(self._path.stat().st_size * len(first_rows) / sum(len(row) + 1 for row in first_rows))

    def _blocks(self, skipped: int, size: int) -> Iterator[str]:
        """Runs of whole lines, after the first `skipped` lines."""
        with reading(self._path, "text"), open_text(self._path) as file:
            for _ in islice(file, skipped):
                pass
            while block := file.read(size):
                rest = file.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise InputError(f"{self._path} has a line of over a million characters. Save one event a row.")
                block += rest
                yield (
                    block
                    if block.isascii()
                    else re.sub("[\xa0\u202f]", " ", block).replace("−", "-").replace("\ufeff", "")
                )

    def _read(self, names: Sequence[str], dropped: Counter[str]) -> Iterator[dict[str, Array]]:
        parser = _Parser(self._layout, names)
        blocks = self._blocks(self._layout.first_row, _BLOCK_CHARACTERS)
        line, block = self._layout.first_row + 1, next(blocks, "")
        while block:
            following = next(blocks, "")
            if not following:
                block = self._without_cut_row(block, parser, dropped)
            columns = parser.clean_block(block) or self._untidy_block(block, line, parser)
            if len(columns[names[0]]):
                yield columns
            line, block = line + block.count("\n"), following

    def _untidy_block(self, block: str, first_line: int, parser: "_Parser") -> dict[str, Array]:
        """Parse a block without its comments, empty rows and repeated headers, or name the line that is at fault."""
        numbered = enumerate(map(uncommented, block.split("\n")), first_line)
        rows = [(number, row) for number, row in numbered if row and row.strip() != self._layout.header]
        if columns := parser.parse("\n".join(row for _, row in rows)):
            return columns
        while len(rows) > 1:
            half = rows[: len(rows) // 2]
            rows = rows[len(half) :] if parser.parse("\n".join(row for _, row in half)) else half
        number, row = rows[0]
        fault = self._layout.fault(row, parser.numeric) or f"{row.strip()[:60]!r} is not a row of numbers"
        raise InputError(f"{self._path}, line {number}: {fault}. Correct the line, or put # before it.")

    def _without_cut_row(self, block: str, parser: "_Parser", dropped: Counter[str]) -> str:
        """The last block, less its last row if the file ends part-way through that."""
        before, _, last = block.rstrip("\n\0\x1a").rpartition("\n")
        cells = split(uncommented(last), self._layout.delimiter)
        if not cells:
            return block
        cut = len(cells) < len(self._layout.columns)
        if not block.endswith("\n"):
            above = [split(row, self._layout.delimiter) for row in before.rsplit("\n", 20)[1:]]
            decimals = {self._decimals(row[-1]) for row in above if row}
            shorter = len(above) >= 10 and len(decimals) == 1 and self._decimals(cells[-1]) < min(decimals)
            cut = cut or shorter or not parser.parse(uncommented(last))
        if not cut:
            return block
        dropped[CUT_OFF] += 1
        self._monitor.warn(f"{self._path} ends in an incomplete row, which is left out. It may have been cut short.")
        return before

    def _decimals(self, cell: str) -> int:
        return len(cell.partition(self._layout.decimal_mark)[2])


def _is_header(line: str, layout: Layout) -> bool:
    """A comment with as many words as there are columns may have been taken for one, but has no known names."""
    return line.strip() == layout.header and any(map(standard_name, layout.columns))


class _Parser:
    """Arrow's CSV parser, set up for some columns of one layout."""

    def __init__(self, layout: Layout, names: Sequence[str]) -> None:
        import pyarrow
        from pyarrow import csv

        self._arrow, self._layout = pyarrow, layout
        self._cells = {name: str(list(layout.columns).index(name)) for name in names}
        self.numeric = set(names) - layout.wordy
        types = {cell: "float64" if name in self.numeric else "string" for name, cell in self._cells.items()}
        self._options: dict[str, Any] = {
            "read_options": csv.ReadOptions(
                use_threads=False, block_size=1 << 25, column_names=[str(k) for k in range(layout.width)]
            ),
            "parse_options": csv.ParseOptions(delimiter=layout.delimiter),
            "convert_options": csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=MISSING, decimal_point=layout.decimal_mark
            ),
        }

    def clean_block(self, text: str) -> dict[str, Array] | None:
        """The columns of a block that holds nothing but rows with values; None for any other."""
        if any(mark[0] in text and mark in text for mark in COMMENT_MARKS):  # one character is found far faster
            return None
        columns = self.parse(text)
        gaps = [np.isnan(values) for values in (columns or {}).values() if values.dtype.kind == "f"]
        return None if gaps and np.logical_and.reduce(gaps).any() else columns

    def parse(self, text: str) -> dict[str, Array] | None:
        """The columns of some rows, with NaN for missing values; None if a row does not fit."""
        data = text.encode()
        if self._layout.delimiter == " ":
            data = _single_spaced(data)
        elif b'"' in data:
            data = data.replace(f'{self._layout.delimiter} "'.encode(), f'{self._layout.delimiter}"'.encode())
        if b"D" in data:
            data = re.sub(rb"(?<=[\d.])D(?=[-+]?\d)", b"E", data)  # Fortran's exponents
        try:
            table = self._arrow.csv.read_csv(self._arrow.py_buffer(data or b"\n"), **self._options)
        except self._arrow.ArrowInvalid:
            return None
        return {name: table[cell].to_numpy() for name, cell in self._cells.items()}


def _single_spaced(data: bytes) -> bytes:
    """Rows with one space between cells and none at either end."""
    codes = np.frombuffer(b"\n" + data.replace(b"\t", b" ") + b"\n", np.uint8)
    blank = codes <= ord(" ")
    kept = np.concatenate([[True], (codes[1:] != ord(" ")) | ~blank[:-1]])
    return codes[kept].tobytes().replace(b" \n", b"\n")
