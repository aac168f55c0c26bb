"""What each task asks of Slurm: the `slurm:` section of a batch file."""

import math
import re
from dataclasses import dataclass
from typing import Any

from rdsrebin._settings import values
from rdsrebin._settings.yaml_file import Section


@dataclass(frozen=True)
class Resources:
    """None leaves the choice to the cluster."""

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: int = 60
    """Minutes."""
    memory: str | None = None
    cpus: int = 2
    gpus: int = 0
    gres: str | None = None
    parallel: int = 256
    """The most tasks that run at once."""
    stated: frozenset[str] = frozenset()
    """The keys that the batch file gives."""


def read_resources(section: Section) -> Resources:
    section.allow_only(_PARSERS)
    given = {key: section.parsed(key, _PARSERS[key], getattr(Resources, key)) for key in section}
    return Resources(**given, stated=frozenset(key for key in section if section[key] is not None))


def _name(value: Any) -> str:
    if not (name := values.text(value)).isprintable():
        raise ValueError(f"must be one line of text, not {values.shown(value)}")
    return name


def _minutes(value: Any) -> int:
    """Slurm's own forms (minutes, M:S, H:M:S, D-H, D-H:M, D-H:M:S), or a number with a unit."""
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,7}(?::\d{1,2}){0,2})", values.word(value) or ""):
        numbers = [int(number) for number in clock[2].split(":")]
        units = (3600, 60, 1) if clock[1] or len(numbers) == 3 else (60, 1)
        seconds = 86400.0 * int(clock[1] or 0) + sum(map(math.prod, zip(numbers, units, strict=False)))
    else:
        with_unit = re.fullmatch(r"\d+(\.\d+)?\s*(s|min|h|d)", values.word(value) or "")
        seconds = values.seconds(value) if with_unit else 0
    if not seconds:
        raise ValueError(f"must be minutes, or a time such as 2h or 1:30:00, not {values.shown(value)}")
    return math.ceil(seconds / 60)


def _memory(value: Any) -> str:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([mgt])i?b?", values.word(value) or "")
    if not match:
        raise ValueError(f"must have a unit, such as 500M or 4G, not {values.shown(value)}")
    return f"{math.ceil(float(match[1]) * 1024 ** 'mgt'.index(match[2]))}M"


_PARSERS: dict[str, values.Parser] = {
    **dict.fromkeys(("partition", "account", "qos", "constraint", "gres"), _name),
    "time": _minutes,
    "memory": _memory,
    "cpus": values.integer(1, 1024),
    "gpus": values.integer(0, 64),
    "parallel": values.integer(1, 100_000),
}
