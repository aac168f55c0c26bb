"""The names of event columns, as files and users spell them."""

import re
from dataclasses import dataclass, field

from rdsrebin._errors import InputError
from rdsrebin._io.units import UNITS, unit_name

ENDPOINTS = ("x1", "y1", "x2", "y2")
LINES = ("theta", "s")
DETECTORS = ("det1", "det2")
"""Rows of the scanner's table."""
LABELS = ("ring1", "crystal1", "ring2", "crystal2")
LAYERS = ("layer1", "layer2")
NUMBERS = (*DETECTORS, *LABELS, *LAYERS)
"""The columns that name crystals."""
QUANTITIES = {
    **dict.fromkeys((*ENDPOINTS, "z1", "z2"), "length"),
    **{"theta": "angle", "s": "length", "z": "length", "time": "time", "tof": "time"},
    **dict.fromkeys(("delayed", "weight", "ring_difference", *NUMBERS)),
}
"""Every column that a table may have, and what it measures."""


def own_unit(name: str) -> str | None:
    """The unit that a column has in a chunk."""
    quantity = QUANTITIES.get(name)
    return "ps" if name == "tof" else quantity and next(iter(UNITS[quantity]))


_SPELLINGS = {name.replace("_", ""): name for name in QUANTITIES} | {
    "θ": "theta",
    "times": "time",
    "timeofflight": "tof",
    "weights": "weight",
    "isdelayed": "delayed",
}
_SPELLINGS |= {
    word + suffix + end: name + end
    for word, name in {"det": "det", "detector": "det", "crystal": "crystal", "ring": "ring", "layer": "layer"}.items()
    for suffix in ("", "id", "index", "number")
    for end in "12"
}
_SKIP = ("-", "_", "", "skip")


def split_unit(name: str) -> tuple[str, str | None]:
    """`x1 (cm)`, `x1 [cm]`, `x1/cm` and `x1_cm` as a name and a unit."""
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[]([^)\]]*)[)\]]", name.strip()):
        return bracketed[1].strip(" _"), bracketed[2].strip() or None
    suffixed = re.fullmatch(r"(.*[^\s_/])[\s_/]+([^\s_/]+)", name.strip())
    if suffixed and any(unit_name(suffixed[2]) in units for units in UNITS.values()):
        return suffixed[1], suffixed[2]
    return name.strip(), None


def standard_name(name: str) -> str | None:
    """The column that a file's name for it stands for, if any."""
    return _SPELLINGS.get(re.sub(r"[\s_.]", "", split_unit(name)[0]).casefold())


def joined_unit(name: str, quantity: str) -> tuple[str, str | None]:
    """`timeNs`, `timeInMsec`, `time.ms`, `TIMENS` and `posX1Cm` as a name and a unit of the quantity."""
    for cut in range(1, min(len(name) - 1, 64)):
        stem, unit = name[:cut], name[cut:]
        parted = stem[-1] in ".-" or (unit[0].isupper() and not stem[-1].isupper()) or stem[-1].isdigit()
        if unit_name(unit) in UNITS[quantity] and (parted or stem.casefold() in ("time", "timestamp", "tof", "theta")):
            return re.sub("(In|[-.])$", "", stem), unit
    words = re.findall(r"[A-Z]?[a-z]{2,}|[A-Z][a-z]", name)  # as in `ms_since_start`
    return name, next((word for word in words if unit_name(word) in UNITS[quantity].keys() - {"min"}), None)


@dataclass(frozen=True)
class ColumnChoice:
    """What `--columns` says. At most one of the fields is filled."""

    renamed: dict[str, str] = field(default_factory=dict)
    """The file's name for each of some columns."""
    order: tuple[str | None, ...] = ()
    """What each of the file's columns is; None for one to leave out."""

    @classmethod
    def parse(cls, text: str | None) -> "ColumnChoice":
        """From `x1=posA,y1=posB`, from `time,x1,y1,-,x2,y2`, or from the axes of both endpoints, `z,x,y`."""
        if not text:
            return cls()
        items = [item.strip() for item in (text.split(",") if "," in text or "=" in text else text.split())]
        if sorted(axes := "".join(items).lower()) in (["x", "y"], ["x", "y", "z"]):
            return cls(order=tuple(axis + end for end in "12" for axis in axes))
        if "=" in text:
            pairs = [item.partition("=") for item in items if item]
            if not all(theirs.strip() for _, _, theirs in pairs):
                raise InputError(f"--columns '{text}' mixes two forms. Give each item as a pair, such as x1=posX1.")
            ours = _checked([name for name, _, _ in pairs], text)
            return cls(renamed={name: theirs.strip() for name, (_, _, theirs) in zip(ours, pairs, strict=True)})
        ours = _checked([item for item in items if item not in _SKIP], text)
        return cls(order=tuple(None if item in _SKIP else ours.pop(0) for item in items))

    def places_lines(self, name: str) -> bool:
        """Whether the file's column of this name is a coordinate of the events."""
        return self._is_one_of(name, ENDPOINTS + LINES)

    def numbers_crystals(self, name: str) -> bool:
        return self._is_one_of(name, NUMBERS)

    def _is_one_of(self, name: str, columns: tuple[str, ...]) -> bool:
        chosen = (theirs.casefold() for ours, theirs in self.renamed.items() if ours in columns)
        return standard_name(name) in columns or name.casefold() in chosen


def _checked(names: list[str], text: str) -> list[str]:
    standard = [name.strip().lower() for name in names]
    for name in standard:
        if name not in QUANTITIES:
            raise InputError(
                f"--columns '{text}': '{name}' is not an event column. Use {', '.join(QUANTITIES)}, "
                "with the file's own name after an = sign, or - for a column to leave out."
            )
        if standard.count(name) > 1:
            raise InputError(f"--columns '{text}' gives {name} twice. Give each column once.")
    return standard
