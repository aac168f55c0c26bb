"""Time frames, from a list such as `4x30,6x60` or from a file."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from rdsrebin._errors import InputError
from rdsrebin._io.bids import read_json
from rdsrebin._io.tables.names import split_unit
from rdsrebin._io.tables.text_layout import is_number, split, uncommented
from rdsrebin._io.text import read_text
from rdsrebin._io.units import UNITS, unit_name

Frames: TypeAlias = tuple[tuple[float, float], ...]
"""Start and duration in seconds from the first event: ascending, and without overlap."""

MAX_FRAMES = 10_000
_ROUNDING_S = 2e-3
_WORDS = {
    "start": "start|begin|onset|from",
    "duration": "dur|length",
    "end": "end|stop|^to$",
    "count": "count|number.?of|^frames$|^n$",
}
_RUN = re.compile(r"(?:(\d{1,9})[x×*])?([-+]?[\d.]+(?:e[-+]?\d+)?)s?", re.I)


def read_frames(frames: str | Path) -> Frames:
    """The frames of a list of counts × seconds, or of a file that holds such a list, a table or BIDS-PET keys."""
    if isinstance(frames, str):
        return _from_list("--frames", frames)
    text = read_text(frames, 1 << 22)
    if text.lstrip().startswith("{"):
        return _from_bids(frames)
    lines = {number: row for number, line in enumerate(text.split("\n"), 1) if (row := uncommented(line).strip())}
    if lines and all(
        re.fullmatch(r'[-+.,;\s\dxX×*s"]*\d\s*[xX×*]\s*\d[-+.,;\s\dxX×*s"]*', row[:999]) for row in lines.values()
    ):
        return _from_list(str(frames), ",".join(lines.values()).replace('"', ""))
    return _from_table(frames, text.split("\n"), lines)


def _from_list(label: str, text: str) -> Frames:
    runs = []
    for item in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*([xX×*])\s*", r"\1", text))):
        match = _RUN.fullmatch(item)
        if not match or not is_number(match[2]) or int(match[1] or 1) == 0:
            raise InputError(f"{label}: '{item[:40]}' is not a count × seconds. Write frames like 4x30,6x60.")
        runs.append((int(match[1] or 1), float(match[2])))
    return _from_runs(label, runs)


def _from_runs(label: str, runs: Iterable[tuple[float, float]]) -> Frames:
    """Consecutive frames. As in STIR's frame files, a count of 0 skips that much time."""
    frames: list[tuple[float, float]] = []
    clock = 0.0
    for count, duration in runs:
        if not (count >= 0 and float(count).is_integer()):
            raise InputError(f"{label}: {count:g} is not a number of frames. Give a whole number.")
        frames += [(clock + k * duration, duration) for k in range(min(int(count), MAX_FRAMES + 1 - len(frames)))]
        clock += max(count, 1) * duration
    return _checked(label, frames)


def _from_bids(path: Path) -> Frames:
    keys = read_json(path)
    try:
        zero = float(keys.get("ScanStart", 0))
        pairs = zip(keys["FrameTimesStart"], keys["FrameDuration"], strict=True)
        frames = [(float(start) - zero, float(duration)) for start, duration in pairs]
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"{path} needs FrameTimesStart and FrameDuration, as equally long lists of seconds.") from None
    return _checked(str(path), frames)


def _from_table(path: Path, all_lines: list[str], lines: dict[int, str]) -> Frames:
    delimiter = next((mark for mark in ";\t|" if any(mark in row for row in list(lines.values())[-3:])), None)
    if delimiter is None:
        last = next(reversed(lines.values()), "")
        delimiter = "," if "," in last and not re.search(r"\d\s+\d", last) else " "
    rows: dict[int, list[float]] = {}
    for number, line in lines.items():
        cells = [cell for cell in split(line, delimiter) if cell]
        if all(map(is_number, cells)) and (not rows or len(cells) == len(next(iter(rows.values())))):
            rows[number] = [float(cell.replace(",", ".")) for cell in cells]
        elif rows or (cells and all(re.match(r"[-+]?\d", cell) for cell in cells[:1])):
            raise InputError(
                f"{path}, line {number}: '{line[:60]}' is not a full row of numbers. Give times in seconds."
            )
    if not rows:
        raise InputError(f"{path} defines no frames. Write a list like 4x30,6x60, or rows of start and duration.")
    table = list(zip(*rows.values(), strict=True))
    columns = _named_columns(path, all_lines[: min(rows) - 1], delimiter, table) or _unnamed_columns(path, table)
    if "start" not in columns:
        return _from_runs(str(path), zip(columns.get("count", [1] * len(rows)), columns["duration"], strict=True))
    starts = columns["start"]
    durations = columns.get("duration") or [end - start for start, end in zip(starts, columns["end"], strict=True)]
    return _checked(str(path), list(zip(starts, durations, strict=True)))


def _named_columns(
    path: Path, above: list[str], delimiter: str, table: list[tuple[float, ...]]
) -> dict[str, list[float]]:
    """The columns in seconds, by the lowest line above the rows that names enough of them."""
    for line in reversed(above):
        cells = [cell for cell in split(re.sub(r"^[#%/\s]+|(?<=\w) +(?=[(\[])", "", line), delimiter) if cell]
        columns: dict[str, list[float]] = {}
        for cell, values in zip(cells, table, strict=True) if len(cells) == len(table) else ():
            name, unit = split_unit(cell)
            if role := next((role for role, words in _WORDS.items() if re.search(words, name, re.I)), None):
                scale = UNITS["time"].get(unit_name(unit or "s"))
                if scale is None:
                    raise InputError(f"{path}: '{unit}' is not a known unit of time. Give times in s or min.")
                columns[role] = [value * scale for value in values]
        if "duration" in columns or {"start", "end"} <= columns.keys():
            return columns
    return {}


def _unnamed_columns(path: Path, table: list[tuple[float, ...]]) -> dict[str, list[float]]:
    """The one reading of a table without a header that gives frames in order."""
    if len(table) == 1:
        return {"duration": list(table[0])}
    if len(table) == 2:
        first, second = map(list, table)
        if path.suffix.lower() == ".fdef":
            return {"count": first, "duration": second}
        as_durations = not _fault(list(zip(first, second, strict=True)))
        as_ends = not _fault([(start, end - start) for start, end in zip(first, second, strict=True)])
        if first == [0] or (first[0] == 0 and as_durations != as_ends):
            return {"start": first, "duration" if as_durations else "end": second}
    raise InputError(
        f"{path} does not say what its columns are. Put a header above them: "
        "'start duration', 'start end' or 'count duration'."
    )


def _fault(frames: list[tuple[float, float]]) -> str | None:
    end = 0.0
    for number, (start, duration) in enumerate(frames, 1):
        if not (0 < duration < 1e9 and math.isfinite(start)):
            return f"frame {number} starts at {start:g} s and lasts {duration:g} s"
        if start < end - min(_ROUNDING_S, duration / 2):
            return f"frame {number} starts at {start:g} s, before " + (f"{end:g} s" if end else "the first event")
        end = start + duration
    return None


def _checked(label: str, frames: list[tuple[float, float]]) -> Frames:
    if not 0 < len(frames) <= MAX_FRAMES:
        raise InputError(f"{label} must define from 1 to {MAX_FRAMES:,} frames. Write them like 4x30,6x60.")
    if fault := _fault(frames):
        raise InputError(f"{label}: {fault}. Give frames of positive length, in order and without overlap.")
    starts = [max(start, 0.0) for start, _ in frames]
    room = [later - start for start, later in zip(starts, [*starts[1:], math.inf], strict=True)]
    return tuple(
        (start, duration if duration < space + 1e-9 else space)  # times rounded in a file may overlap by a little
        for start, (_, duration), space in zip(starts, frames, room, strict=True)
    )
