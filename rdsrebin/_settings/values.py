"""Parsers for single values. Each takes what people type in a flag or YAML file, or a Python value.

A parser raises ValueError with the end of a sentence that begins with the setting's name.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from rdsrebin._errors import InputError

Parser: TypeAlias = Callable[[Any], Any]

_TRUE, _FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}


def parsed(label: str, parser: Parser, value: Any) -> Any:
    """What the parser makes of a value. A refusal begins with `label`, which names the setting."""
    try:
        return parser(value)
    except ValueError as error:
        raise InputError(f"{label} {error}.") from None


def shown(value: Any) -> str:
    """A value as a message quotes it: on one line, and short."""
    quoted = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    return quoted if len(quoted) <= 60 else quoted[:57] + "..."


def word(value: Any) -> str | None:
    """Text in lower case without outer spaces; None for anything that is not text."""
    return value.strip().lower() if isinstance(value, str) else None


def nearest(name: str, known: Any) -> str | None:
    """The known name that `name` may be a misspelling of."""
    return next(iter(get_close_matches(name, list(known), n=1)), None)


def is_array(value: Any) -> bool:
    """Whether a Python caller passed data in memory where a file may stand."""
    return hasattr(value, "__array__") or isinstance(value, Mapping)


def _to_float(value: Any) -> float:
    """The number, or NaN if there is none."""
    if isinstance(value, bool):
        return math.nan
    try:
        return float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def number(low: float = -math.inf, high: float = math.inf) -> Parser:
    """A finite number in [low, high]."""

    def parse(value: Any) -> float:
        result = _to_float(value)
        if not (math.isfinite(result) and low <= result <= high):
            limits = f" from {low:g} to {high:g}" if math.isfinite(high) else ""
            hint = " (write decimals with a point)" if re.fullmatch(r"\s*-?\d+,\d+\s*", str(value)) else ""
            raise ValueError(f"must be a number{limits}, not {shown(value)}{hint}")
        return result

    return parse


def integer(low: int, high: int) -> Parser:
    """A whole number in [low, high]. Leading zeros are decimal, and 1e3 is a thousand."""

    def parse(value: Any) -> int:
        result = _to_float(value)
        if not (result.is_integer() and low <= result <= high):
            raise ValueError(f"must be a whole number from {low} to {high}, not {shown(value)}")
        return int(result)

    return parse


def switch(value: Any) -> bool:
    spelling = str(value).strip().lower()
    if spelling not in _TRUE + _FALSE:
        raise ValueError(f"must be true or false, not {shown(value)}")
    return spelling in _TRUE


def choice(*names: str) -> Parser:
    """One of `names`, in any letter case and with _ for -."""

    def parse(value: Any) -> str:
        name = (word(value) or "").replace("_", "-")
        if name not in names:
            raise ValueError(f"must be {', '.join(names[:-1])} or {names[-1]}, not {shown(value)}")
        return name

    return parse


def unless(keyword: str, parser: Parser) -> Parser:
    """None for `keyword`, such as "auto"; else what `parser` gives."""

    def parse(value: Any) -> Any:
        try:
            return None if word(value) == keyword else parser(value)
        except ValueError as error:
            joint = " or" if str(error).startswith("must be a ") else ","
            raise ValueError(str(error).replace("must be ", f"must be {keyword}{joint} ", 1)) from None

    return parse


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"must be a name, not {shown(value)}")
    return value.strip()


def path(value: Any) -> Path:
    """A path with ~ expanded. It stays relative until the schema places it."""
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise ValueError(f"must be a path, not {shown(value)}")
    return Path(os.path.expanduser(name))  # noqa: PTH111 (an unknown ~user stays as it is)


def placed(name: Path | str, folder: Path) -> Path:
    """A path from a file in `folder`, without a detour such as configs/../ unless a link makes that matter."""
    joined = folder / name
    short = Path(os.path.normpath(joined))
    return short if short != joined and os.path.realpath(short) == os.path.realpath(joined) else joined


def path_or_array(value: Any) -> Any:
    return value if hasattr(value, "__array__") else path(value)


def paths(value: Any) -> tuple[Path, ...]:
    return tuple(map(path, value if isinstance(value, list | tuple) else [value]))


def events(value: Any) -> tuple[Any, ...]:
    """One or more files, or from Python arrays and mappings of columns."""
    items = value if isinstance(value, list | tuple) else [value]
    if items and isinstance(items[0], list | tuple) and all(isinstance(cell, int | float) for cell in items[0]):
        raise ValueError("must be files, an array or a mapping of columns. Pass a list of rows as numpy.array(rows)")
    return tuple(item if _holds_events(item) else path(item) for item in items)


def _holds_events(value: Any) -> bool:
    if isinstance(value, Mapping):
        return bool(value) and all(map(_is_column, value.values()))
    return is_array(value)


def _is_column(value: Any) -> bool:
    """An array or a list of numbers. YAML, whose scalars are text, can give neither."""
    numbers = isinstance(value, list | tuple) and bool(value) and isinstance(value[0], Real)
    return numbers or hasattr(value, "__array__")


def keyword_or_path(*keywords: str) -> Parser:
    return lambda value: word(value) if word(value) in keywords else path(value)


def name_or_path(value: Any) -> str | Path:
    """A bare word stays a name; anything with a dot or a slash is a file."""
    return value.strip() if isinstance(value, str) and re.fullmatch(r"\s*\w[\w -]*", value) else path(value)


def frames(value: Any) -> str | Path:
    """A list such as "4x30,6x60" as text, or a file. A pair of start and duration becomes "duration@start"."""
    if hasattr(value, "__array__"):
        value = value.__array__().tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        items = [item.tolist() if hasattr(item, "tolist") else item for item in value]
        if not items:
            raise ValueError("must hold at least one frame")
        if any(isinstance(item, list | tuple) for item in items):
            return _frames_of_pairs(items)
        if all(isinstance(item, Real) for item in items) and not all(0 < item < math.inf for item in items):
            raise ValueError(
                f"must be positive durations in seconds, or pairs of start and duration, not {shown(items)}"
            )
        value = ",".join(map(str, items))
    elif not isinstance(value, str | os.PathLike):
        value = str(value)
    if isinstance(value, str) and re.fullmatch(r"\s*[-+.\d][-+.,;@\s\dxX×*eEs]*", value):
        return value.strip()
    return path(value)


def _frames_of_pairs(items: list[Any]) -> str:
    rows = [[_to_float(cell) for cell in item] if isinstance(item, list | tuple) else [] for item in items]
    if all(len(row) == 1 for row in rows):
        return str(frames([row[0] for row in rows]))
    if not all(len(row) == 2 and math.isfinite(sum(row)) for row in rows):
        raise ValueError(f"must be durations in seconds, or pairs of start and duration, not {shown(items)}")
    steps = list(pairwise(rows))
    if all(end == later for (_, end), (later, _) in steps) and any(start > 0 for (start, _), _ in steps):
        rows = [[start, end - start] for start, end in rows]  # as durations these would overlap; as ends they meet
    return ",".join(f"{duration!r}@{start!r}" for start, duration in rows)


def _parts(value: Any, separators: str) -> list[Any]:
    if isinstance(value, str):
        return [part for part in re.split(separators, value.strip().lower()) if part]
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else [value]


def knots(most: int) -> Parser:
    """Two or three counts, as "128x256" or a list."""

    def parse(value: Any) -> tuple[int, ...]:
        counts = [_to_float(part) for part in _parts(value, r"[x×*,\s]+")]
        if len(counts) not in (2, 3) or not all(count.is_integer() and 2 <= count <= most for count in counts):
            raise ValueError(f"must be θ x s or z x θ x s, such as 128x256, each from 2 to {most}, not {shown(value)}")
        return tuple(map(int, counts))

    return parse


def interval(value: Any) -> tuple[float, float]:
    """Two ascending numbers, as "-24 24", "-24:24" or a list."""
    ends = [_to_float(part) for part in _parts(value, r"[:,;\s]+")]
    if len(ends) != 2 or not -1e6 <= ends[0] < ends[1] <= 1e6:
        raise ValueError(f"must be two numbers, the lower one first, not {shown(value)}")
    return ends[0], ends[1]


def several(parser: Parser) -> Parser:
    """Any number of values, as a list or separated by commas, without repeats."""

    def parse(value: Any) -> tuple[Any, ...]:
        items = [part for item in _parts(value, r"[,\s]+") for part in _parts(item, r"[,\s]+")]
        return tuple(dict.fromkeys(map(parser, items)))

    return parse


def schatten(value: Any) -> float:
    order = math.inf if word(value) in ("∞", ".inf") else _to_float(value)
    if order not in (1, 2, math.inf):
        raise ValueError(f"must be 1, 2 or inf, not {shown(value)}")
    return order


def seconds(value: Any) -> float:
    """A positive time, in seconds or with a unit: "109.8 min"."""
    match = re.fullmatch(rf"(.*?)\s*({'|'.join(_SECONDS)})", word(value) or "")
    result = _to_float(match[1]) * _SECONDS[match[2]] if match else _to_float(value)
    if not 0 < result < math.inf:
        raise ValueError(f"must be a positive time in seconds, or with a unit such as 109.8min, not {shown(value)}")
    return result


def columns(value: Any) -> str:
    """The text form, "x1=a,y1=b" or "x1,y1,x2,y2", of a mapping or a list."""
    if isinstance(value, Mapping):
        return text(",".join(f"{ours}={theirs}" for ours, theirs in value.items()))
    return text(",".join(map(str, value)) if isinstance(value, list | tuple) else value)
