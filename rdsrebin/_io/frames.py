"""Time frames, from a list such as `4x30,6x60` or from a file."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import read_json, read_text
from rdsrebin._io.tables.names import split_unit
from rdsrebin._io.tables.text_layout import MISSING, find_layout, is_number, split, uncommented
from rdsrebin._io.units import UNITS, unit_name
from rdsrebin._types import Frames

MAX_FRAMES = 10_000
_ROUNDING_S = 2e-3
_WORDS = {
    "start": "start|begin|onset|from",
    "duration": "dur|length",
    "end": "end|stop|^to$",
    "count": "count|number.?of|^frames$|^n$",
}
_START = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?s?", re.I)
_RUN = re.compile(r"(?:(\d{1,9})[x×*])?([-+]?[\d.]+(?:e[-+]?\d+)?)s?", re.I)


def read_frames(frames: str | Path) -> Frames:
    """The frames of a list of counts × seconds, or of a file that holds such a list, a table or BIDS-PET keys."""
    if isinstance(frames, str):
        return _from_list("--frames", frames)
    text = read_text(frames, 1 << 22)
    if text.lstrip().startswith("{"):
        return _from_bids(frames)
    lines = text.split("\n")
    filled = [row for line in lines if (row := uncommented(line).strip('" \t'))]
    if not any(re.search(r"\d", row) for row in filled):
        raise InputError(f"{frames} defines no frames. Write a list like 4x30,6x60, or rows of start and duration.")
    under_a_name = filled[0].isalpha() and _role(filled[0]) == "duration"
    durations = filled[1:] if under_a_name else filled
    if all(_RUN.fullmatch(row) for row in durations) or re.match(r"[\d.,;\s]*\d\s*[xX×*@]\s*\d", filled[0][:999]):
        return _from_list(str(frames), ",".join(durations))
    return _from_table(frames, lines)


def _from_list(label: str, text: str) -> Frames:
    runs: list[tuple[float, float]] = []
    starts = {}
    for item in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*([xX×*@])\s*", r"\1", text))):
        run, at, start = item.partition("@")
        match = _RUN.fullmatch(run)
        if not match or not is_number(match[2]) or int(match[1] or 1) == 0 or (at and not _START.fullmatch(start)):
            raise InputError(f"{label}: '{item[:40]}' is not a count × seconds. Write frames like 4x30,6x60.")
        if at:
            starts[len(runs)] = float(start.rstrip("sS"))
        runs.append((int(match[1] or 1), float(match[2])))
    return _from_runs(label, runs, starts)


def _from_runs(label: str, runs: Iterable[tuple[float, float]], starts: Mapping[int, float] | None = None) -> Frames:
    """Runs of frames that follow each other unless they have a start. As in STIR, a count of 0 skips that much time."""
    frames: list[tuple[float, float]] = []
    clock = 0.0
    for number, (count, duration) in enumerate(runs):
        clock = (starts or {}).get(number, clock)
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


def _from_table(path: Path, lines: list[str]) -> Frames:
    layout = find_layout(str(path), lines[: 2 * MAX_FRAMES])
    roles = {role: name for name in layout.columns if (role := _role(name))}
    named = "duration" in roles or {"start", "end"} <= roles.keys()
    values: dict[str, list[float]] = {name: [] for name in (roles.values() if named else layout.columns)}
    for number, line in enumerate(lines[layout.first_row :], layout.first_row + 1):
        if row := uncommented(line):
            cells = dict(zip(layout.columns, split(row, layout.delimiter), strict=False))
            gap = any(cells.get(name) in MISSING for name in values)
            if fault := layout.fault(row, values) or (gap and "a value is missing"):
                raise InputError(f"{path}, line {number}: {fault}. Give times as plain numbers of seconds.")
            for name in values:
                values[name].append(float(cells[name].replace(",", ".").lower().replace("d", "e")))
    if named:
        scales = {name: _seconds(path, layout.columns[name] or split_unit(name)[1]) for name in values}
        columns = {role: [value * scales[name] for value in values[name]] for role, name in roles.items()}
    else:
        columns = _unnamed_columns(path, list(values.values()))
    if "start" not in columns:
        durations = columns["duration"]
        return _from_runs(str(path), zip(columns.get("count", [1] * len(durations)), durations, strict=True))
    starts = columns["start"]
    durations = columns.get("duration") or [end - start for start, end in zip(starts, columns["end"], strict=True)]
    return _checked(str(path), list(zip(starts, durations, strict=True)))


def _role(name: str) -> str | None:
    return next((role for role, words in _WORDS.items() if re.search(words, split_unit(name)[0], re.I)), None)


def _seconds(path: Path, unit: str | None) -> float:
    if (name := unit_name(unit or "s")) not in UNITS["time"]:
        raise InputError(f"{path}: '{unit}' is not a known unit of time. Give times in s or min.")
    return UNITS["time"][name]


def _unnamed_columns(path: Path, table: list[list[float]]) -> dict[str, list[float]]:
    """The one reading of a table without a header that gives frames in order."""
    if len(table) == 2 and table[0]:
        first, second = table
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
