"""Units, as files spell them, and their size in mm, radians and seconds."""

import math
import re

UNITS = {
    "length": {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3},
    "angle": {"rad": 1.0, "deg": math.pi / 180},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0},
}
"""For each quantity, the unit that is used within comes first."""

_WORDS = {
    **{"milli": "m", "centi": "c", "micro": "u", "nano": "n", "pico": "p", "μ": "u"},
    **{"met(?:er|re)s?": "m", "sec(?:ond)?s?": "s", "minutes?": "min", "radians?": "rad", "degrees?|°": "deg"},
}


def unit_name(text: str) -> str:
    """The short form of a unit: `Millimetres` gives `mm`. Unknown text comes back in lower case."""
    text = text.strip(" ()[]").casefold()
    for word, short in _WORDS.items():
        text = re.sub(word, short, text)
    return text
