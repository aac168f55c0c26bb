"""What files state beside their arrays, checked: a radius, a z range, the patient's position, a format version."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._monitor import Monitor
from rdsrebin._pet.orientation import PATIENT_POSITIONS


def require_known_version(path: Path, format_name: Any, version: Any) -> None:
    """Refuse one of this tool's files if a later release wrote it in a newer format."""
    if (name := "".join(map(str, np.ravel(format_name).tolist()))) in versions.VERSIONS:
        for number in _numbers(version):
            versions.require_readable(path, name, number)


def stated_radius(path: Path | str, value: Any) -> float | None:
    """The value of `fov_radius_mm`, if there is one."""
    if value is None:
        return None
    numbers = _numbers(value)
    if len(numbers) != 1 or not 0 < numbers[0] < math.inf:
        raise InputError(f"{path}: fov_radius_mm is {value}, not one positive number. Correct or remove it.")
    return numbers[0]


def stated_z_range(path: Path, value: Any) -> tuple[float, float] | None:
    """The value of `z_range_mm`, if there is one."""
    if value is None:
        return None
    numbers = _numbers(value)
    if len(numbers) != 2 or not -math.inf < numbers[0] < numbers[1] < math.inf:
        raise InputError(f"{path}: z_range_mm is {value}, not two ascending numbers. Correct or remove it.")
    return numbers[0], numbers[1]


def stated_position(path: Path, words: Sequence[str], monitor: Monitor) -> str | None:
    """The patient's position, if the file gives one that is known."""
    position = "".join(words).upper()
    if position and position not in PATIENT_POSITIONS:
        monitor.warn(
            f"{path}: the patient position '{position}' is none of {', '.join(PATIENT_POSITIONS)}; ignoring it."
        )
    return position if position in PATIENT_POSITIONS else None


def stated_in_text(text: str, name: str) -> list[str] | None:
    """The numbers that follow `name` on a line of a text's preamble, as in `# fov_radius_mm = 100`."""
    line = re.search(rf"\b{name}\b(.*)", text, re.I)
    if not line:
        return None
    return [number.replace(",", ".") for number in re.findall(r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", line[1], re.I)]


def _numbers(value: Any) -> list[float]:
    try:
        return [float(item) for item in np.ravel(value).tolist()]
    except (TypeError, ValueError):
        return [math.nan]
