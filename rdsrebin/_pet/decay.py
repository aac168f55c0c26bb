"""Radioactive decay."""

import math
import re

from rdsrebin._errors import InputError

_MINUTE, _HOUR, _DAY = 60.0, 3600.0, 86400.0

HALF_LIVES_S = {
    "C-11": 20.36 * _MINUTE,
    "N-13": 9.967 * _MINUTE,
    "O-15": 122.24,
    "F-18": 109.77 * _MINUTE,
    "Na-22": 950.6 * _DAY,
    "Cu-62": 9.67 * _MINUTE,
    "Cu-64": 12.70 * _HOUR,
    "Ga-68": 67.71 * _MINUTE,
    "Ge-68": 270.95 * _DAY,
    "Br-76": 16.2 * _HOUR,
    "Rb-82": 75.45,
    "Y-86": 14.74 * _HOUR,
    "Y-90": 64.05 * _HOUR,
    "Zr-89": 78.41 * _HOUR,
    "I-124": 4.176 * _DAY,
}


def half_life_of(nuclide: str) -> float:
    """The half-life in seconds of a nuclide written as F-18, F18, 18F or the like."""
    symbol, mass = re.sub("[^A-Za-z]", "", nuclide).capitalize(), re.sub("[^0-9]", "", nuclide)
    try:
        return HALF_LIVES_S[f"{symbol}-{mass}"]
    except KeyError:
        known = ", ".join(HALF_LIVES_S)
        raise InputError(f"--nuclide: {nuclide!r} is not one of {known}. Give --half-life SECONDS instead.") from None


def decay_factor(half_life_s: float, start_s: float, duration_s: float) -> float:
    """Activity at time 0 over the mean activity in a frame: e^(λ start) · λ T / (1 − e^(−λ T))."""
    rate = math.log(2) / half_life_s
    within = rate * duration_s / -math.expm1(-rate * duration_s) if duration_s > 0 else 1.0
    return math.exp(rate * start_s) * within
