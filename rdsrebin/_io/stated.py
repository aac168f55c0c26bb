"""What files state beside their arrays, checked: extents, resolutions, the patient's position, a version."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.beds import bed_facts
from rdsrebin._pet.events.source import Visit
from rdsrebin._pet.orientation import PATIENT_POSITIONS

_RANGES = {
    "tof_fwhm_ps": (1, 1, 1e5, "a timing resolution in ps"),
    "energy_window_kev": (2, 0, 1e6, "two ascending energies in keV"),
    "energy_resolution": (1, 0, 100, "a percentage"),
    "bed_position_mm": (1, -1e5, 1e5, "a position in mm"),
    "start_s": (1, -1e12, 1e12, "a time in seconds"),
    "duration_s": (1, 1e-9, 1e9, "a positive time in seconds"),
}
"""For each name: how many numbers it has, the least and the greatest, and what they are."""


def require_known_version(path: Path, format_name: Any, version: Any) -> None:
    """Refuse one of this tool's files if a later release wrote it in a newer format."""
    if (name := "".join(map(str, np.ravel(format_name).tolist()))) in versions.VERSIONS:
        for number in _numbers(version):
            versions.require_readable(path, name, number)


def stated_facts(label: Path | str, lookup: Callable[[str], Any], monitor: Monitor) -> dict[str, Any]:
    """Fields of `SourceFacts`, from what an event file holds in attributes, small arrays or above its rows.

    Apart from the radius, a faulty one is left out with a warning, since the events can be fitted without it.
    """
    facts: dict[str, Any] = {"radius_mm": stated_radius(label, lookup("fov_radius_mm"))}
    for name, (count, low, high, meaning) in _RANGES.items():
        if (value := lookup(name)) is None:
            continue
        numbers = _numbers(value)
        if len(numbers) == count and all(low <= n <= high for n in numbers) and numbers == sorted(set(numbers)):
            facts[name.replace("_position", "")] = numbers[0] if count == 1 else tuple(numbers)
        else:
            monitor.warn(f"{label}: {name} is {value}, not {meaning}; ignoring it.")
    return facts


def is_statement(name: str, size: int) -> bool:
    """Whether an array of this name and size states a fact, and is no column of the events."""
    return name.lower() == "fov_radius_mm" or (name.lower() in _RANGES and size <= 2)


def stated_visits(path: Path, value: Any) -> dict[str, Any]:
    """Fields of `SourceFacts`, from the rows of offset, start and duration that `convert` writes for several beds."""
    if value is None:
        return {}
    rows = np.asarray(value, float).reshape(-1, 3)
    if not (len(rows) and (np.abs(rows[:, 0]) < 1e6).all() and ((rows[:, 2] > 0) & (rows[:, 2] < 1e9)).all()):
        raise InputError(f"{path}: bed_visits does not hold offsets, starts and positive durations. Convert it again.")
    return bed_facts([Visit(*row) for row in rows.tolist()])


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
    text = line[1].replace(",", " ") if name == "energy_window_kev" else line[1]
    return [
        number.replace(",", ".") for number in re.findall(r"(?:(?<!\d)[-+])?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", text, re.I)
    ]


def _numbers(value: Any) -> list[float]:
    try:
        return [float(item) for item in np.ravel(value).tolist()]
    except (TypeError, ValueError):
        return [math.nan]
