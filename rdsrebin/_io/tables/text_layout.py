"""How a delimited text is laid out, told from its first lines: delimiter, decimal mark, header and units."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from rdsrebin._errors import InputError
from rdsrebin._io.tables.names import standard_name
from rdsrebin._io.units import UNITS, unit_name

DELIMITERS = ("\t", ";", "|", ",", " ")
"""A space stands for any run of spaces and tabs."""
COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV", "#WERT!")
MISSING = ("", "NA", "N/A", "n/a", "NULL", "null", "None", *_SPREADSHEET_ERRORS)

_NUMBER = re.compile(r"[-+]?((\d+(\.\d*|,\d+)?|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.I)
_HASH = f"#(?!{'|'.join(re.escape(error[1:]) for error in _SPREADSHEET_ERRORS)})"
_COMMENT = re.compile(rf"^\s*({_HASH}|%|//).*|\s{_HASH}.*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ROWS_TO_JUDGE = 60
_SMALL_WORDS = {"the", "an", "is", "are", "was", "were", "and", "with", "that", "this", "each", "row", "rows", "has"}
_SMALL_WORDS |= {"lists", "holds", "gives", "contains", "order", "then", "columns", "line", "both", "have"}


@dataclass(frozen=True)
class Layout:
    """What is needed to parse the rows."""

    delimiter: str
    first_row: int
    """The number of lines above the rows."""
    width: int
    """The cells in a row, with any empty ones that a trailing delimiter makes."""
    columns: dict[str, str | None]
    """The name of each leading cell that is in use, or its number from 1, and its unit if a row of units gives one."""
    decimal_mark: str = "."
    wordy: frozenset[str] = frozenset()
    """The names of the columns that hold words."""
    header: str | None = None

    def fault(self, row: str, names: Collection[str]) -> str | None:
        """What is wrong with a row in the columns of these names, if anything."""
        cells = split(row, self.delimiter)
        if len(cells) != self.width:
            return f"{row.strip()[:60]!r} has {len(cells)} value(s), where the other rows have {self.width}"
        for name, cell in zip(self.columns, cells, strict=False):
            if name in names and cell not in MISSING:
                if not is_number(cell):
                    return f"{cell[:40]!r} in column {name} is not a number"
                if ".,".replace(self.decimal_mark, "") in cell:
                    return f"{cell[:40]!r} in column {name} is ambiguous, as the decimal mark is {self.decimal_mark!r}"
        return None


def uncommented(line: str) -> str:
    """A line without its comment; empty if nothing but delimiters is left."""
    line = _COMMENT.sub("", line)
    return line if line.strip(' \t,;|"\0\x1a\n') else ""


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes and padding."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_number(cell: str) -> bool:
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell))


def find_layout(label: str, lines: list[str]) -> Layout:
    """The layout of a text that begins with these whole lines."""
    filled = {index: text for index, line in enumerate(lines) if (text := uncommented(line))}
    judged = list(filled.values())[-_ROWS_TO_JUDGE:]
    delimiter, width = _delimiter_and_width(judged)
    if not width:
        return _header_alone(label, lines, max(filled, default=0))
    rows = [row for line in judged if len(row := split(line, delimiter)) == width and _count_numbers(row) > 1]
    usual = sorted(map(_count_numbers, rows))[len(rows) // 2]
    cells = ((index, split(line, delimiter)) for index, line in filled.items())
    first = next(index for index, row in cells if len(row) == width and _count_numbers(row) >= usual)
    used = max(k + 1 for row in rows for k, cell in enumerate(row) if cell)

    row_names = lines[first].startswith('"1"' + delimiter) and '"' not in lines[first][3:5]  # R gives them no header
    at, names = _header(label, lines[:first], delimiter, range(used - row_names, width + 1))
    names = _distinct([""] * (used - len(names)) + names)
    units: list[str] = []
    if at is None:
        first = _start_without_header(filled, first, delimiter, usual)
    elif _are_units(below := split(_bare(lines[at + 1]), delimiter)):
        units, first = below, at + 2
    else:
        first = at + 1

    words = Counter(name for row in rows for name, cell in zip(names, row, strict=False) if _is_word(cell))
    return Layout(
        delimiter,
        first,
        width,
        {name: unit.strip("-") or None for name, unit in zip(names, units + [""] * width, strict=False)},
        decimal_mark=_decimal_mark(label, rows),
        wordy=frozenset(name for name, count in words.items() if 2 * count > len(rows)),
        header=None if at is None else lines[at].strip(),
    )


def _header_alone(label: str, lines: list[str], last: int) -> Layout:
    """The layout of a text without rows of numbers, whose `last` filled line must then be its header."""
    for delimiter in DELIMITERS:
        if _are_names(names := _header_cells(lines[last], delimiter)):
            return Layout(delimiter, last + 1, len(names), dict.fromkeys(_distinct(names)))
    raise InputError(
        f"{label} is text with no rows of numbers in its first {len(lines):,} line(s), and no header of a known "
        "format. Check that it is the right file, and that it was copied in full."
    )


def _start_without_header(filled: dict[int, str], first: int, delimiter: str, usual: int) -> int:
    """Where the rows begin, given the `first` that has the `usual` count of numbers."""
    while first - 1 in filled and _count_numbers(split(filled[first - 1], delimiter)) > max(usual / 2, 1):
        first -= 1  # a faulty first row is no title
    cells = split(filled[first], delimiter)
    numbers = [str(k) for k in range(len(cells))]
    return first + (cells in (numbers, ["", *numbers[:-1]]))  # pandas writes these above unnamed columns


def _decimal_mark(label: str, rows: list[list[str]]) -> str:
    """The mark that most numbers have. Refuses commas that may as well separate thousands, among whole numbers."""
    columns = [list(filter(is_number, column)) for column in zip(*rows, strict=True)]
    points, commas = ([cell for column in columns for cell in column if mark in cell] for mark in ".,")
    if len(commas) <= len(points):
        return "."
    if all(map(_THOUSANDS.fullmatch, commas)) and any(len({"," in cell for cell in column}) > 1 for column in columns):
        raise InputError(
            f"{label}: in '{commas[0]}', the comma may mark decimals or thousands. "
            "Save the numbers with a decimal point and without thousands separators."
        )
    return ","


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not any(character.isdigit() for character in cell) and not is_number(cell)


def _delimiter_and_width(lines: list[str]) -> tuple[str, int]:
    """The pair that finds the most numbers in rows of one width; width 0 if there are no such rows."""
    found: Counter[tuple[str, int]] = Counter()
    for delimiter in DELIMITERS:
        for row in (split(line, delimiter) for line in lines if delimiter in line.replace("\t", "\t ")):
            if (count := _count_numbers(row)) > 1:
                found[delimiter, len(row)] += count
    return max(found, key=found.__getitem__, default=(",", 0))


def _bare(line: str) -> str:
    """A line without the comment mark that headers often carry."""
    return re.sub(r"^ *[#%/]+ *(columns?\s*[:=])?", "", line.rstrip("\n"), flags=re.I)


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = _bare(line)
    cells = split(re.sub(r"(?<![\s)\]])\s+(?=[(\[])", "", line) if delimiter == " " else line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_prose(line: str) -> bool:
    """Whether a line is a sentence, which may well mention the columns, and not their names."""
    cells = (cell.lower().split() for cell in re.split(r"[,;|\t]", re.sub(r"[(\[][^)\]]*[)\]]", "", line)))
    return len({word.strip(".:") for words in cells if len(words) > 2 for word in words} & _SMALL_WORDS) > 1


def _are_names(cells: list[str]) -> bool:
    return sum(standard_name(cell) is not None for cell in cells) > 1


def _are_units(cells: list[str]) -> bool:
    known = sum(any(unit_name(cell) in units for units in UNITS.values()) for cell in cells)
    plain = known > 1 or ("-" in cells and known + cells.count("-") + cells.count("") == len(cells))
    return plain and not any(standard_name(cell) not in (None, "s") for cell in cells) and _count_numbers(cells) < 2


def _header(label: str, lines: list[str], delimiter: str, widths: range) -> tuple[int | None, list[str]]:
    """Where the header is among the lines above the numbers, and its names.

    Sentences aside, the lowest line with known names counts, else the lowest that has a word for every column.
    """
    fallback: tuple[int | None, list[str]] = (None, [])
    misfit = None
    for index in reversed(range(len(lines))):
        if _is_prose(_bare(lines[index])):
            continue
        for candidate in dict.fromkeys((delimiter, *DELIMITERS)):
            cells = _header_cells(lines[index], candidate)
            if len(cells) < 2 or _count_numbers(cells) or _are_units(cells):
                continue
            known = _are_names(cells)
            if known and len(cells) in widths:
                return index, cells
            if known:
                is_last = not any(map(uncommented, lines[index + 2 :]))
                if is_last or sum(standard_name(cell) is not None for cell in cells) > len(cells) / 2:
                    misfit = misfit or (index, cells)
            elif len(cells) in widths and candidate == delimiter and fallback[0] is None:
                fallback = index, cells
    if misfit and fallback[0] is None:
        raise InputError(
            f"{label}, line {misfit[0] + 1}: the header has {len(misfit[1])} names ({', '.join(misfit[1])[:80]}), but "
            f"the rows have {widths[0]} values. Give each column a name; with decimal commas, separate by semicolons."
        )
    return fallback


def _distinct(names: list[str]) -> list[str]:
    """An empty name becomes the column's number. A repeated one gets trailing spaces, and so stays recognisable."""
    distinct: list[str] = []
    for number, name in enumerate(names, 1):
        distinct.append(name + " " * names[: number - 1].count(name) if name else str(number))
    return distinct
