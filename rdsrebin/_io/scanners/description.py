"""A scanner of identical flat blocks, from a few lines of YAML. Blocks all round make a ring; a few make panels."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.scanners.blocks import MOST_CRYSTALS, flat_blocks, ring_labels, row
from rdsrebin._pet.scanners.crystals import MOST_COLUMNS
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._settings import values
from rdsrebin._settings.yaml_file import Section, load_yaml
from rdsrebin._types import Array

_LENGTH = values.number(0.03, 5000)


def _each(parser: values.Parser) -> values.Parser:
    return lambda value: [parser(item) for item in (value if isinstance(value, list) else [value])]


def _across_and_along(parser: values.Parser) -> values.Parser:
    def parse(value: Any) -> tuple[Any, Any]:
        items = _each(parser)(value)
        if len(items) not in (1, 2):
            raise ValueError("must be one number, or two as [across, along the axis]")
        return items[0], items[-1]

    return parse


def _energy_window(value: Any) -> tuple[float, float]:
    with suppress(ValueError):
        low, high = values.interval(value)
        if 0 <= low < 511 < high:
            return low, high
    raise ValueError("must be two numbers in keV, below and above 511, such as [425, 650]")


_REQUIRED = ("crystals", "pitch", "distance")
_KEYS: dict[str, tuple[values.Parser, Any]] = {  # the parser and the default
    "name": (values.text, None),
    "blocks": (values.integer(2, MOST_COLUMNS), None),
    "angles": (_each(values.number(-360, 360)), None),
    "rotation": (values.number(-360, 360), 0),
    "crystals": (_across_and_along(values.integer(1, MOST_COLUMNS)), None),
    "pitch": (_across_and_along(_LENGTH), None),
    "distance": (_LENGTH, None),
    "offset": (values.number(-5000, 5000), 0),
    "axial_blocks": (values.integer(1, 1000), 1),
    "axial_gap": (values.number(0, 5000), 0),
    "fov_radius": (_LENGTH, None),
    "max_ring_difference": (values.integer(0, 32767), None),
    "dead_crystals": (_each(values.integer(0, MOST_CRYSTALS)), ()),
    "tof_fwhm": (values.number(1, 1e5), None),
    "energy_window": (_energy_window, None),
    "energy_resolution": (values.number(0, 100), None),
}


def load(path: Path) -> Scanner:
    """Crystal IDs run anticlockwise through each block, round the ring, then from ring to ring towards +z."""
    section = load_yaml(path)
    given = _parse(section)
    (across, along), (pitch, ring_pitch) = given["crystals"], given["pitch"]
    angles = _block_angles(section, given)
    if len(angles) * across * along * given["axial_blocks"] > MOST_CRYSTALS:
        raise InputError(f"{section.where('crystals')}: that makes over {MOST_CRYSTALS:,} crystals. Describe fewer.")
    block = given["offset"] + row((across, pitch))
    _check_room(section, given, angles, block)
    z = row((given["axial_blocks"], along * ring_pitch + given["axial_gap"]), (along, ring_pitch))
    centres = flat_blocks(angles, given["distance"], block, z)
    if max(given["dead_crystals"], default=0) >= len(centres):
        raise InputError(f"{section.where('dead_crystals')}: the last crystal is {len(centres) - 1}. Correct the list.")
    return Scanner(
        given["name"] or path.stem,
        centres,
        efficiency=np.isin(np.arange(len(centres)), given["dead_crystals"], invert=True).astype(np.float32),
        labels=ring_labels(len(z), len(angles) * across),
        fov_radius_mm=given["fov_radius"],
        max_ring_difference=given["max_ring_difference"],
        files=(path,),
        tof_fwhm_ps=given["tof_fwhm"],
        energy_window_kev=given["energy_window"],
        energy_resolution=given["energy_resolution"],
    )


def _parse(section: Section) -> dict[str, Any]:
    section.allow_only(_KEYS)
    for key in _REQUIRED:
        if section.get(key) is None:
            raise InputError(
                f"{section.file} has no '{key}'. A scanner needs {', '.join(_REQUIRED)}, and blocks or angles."
            )
    return {key: section.parsed(key, parser, default) for key, (parser, default) in _KEYS.items()}


def _block_angles(section: Section, given: dict[str, Any]) -> Array:
    """The direction from the axis in which each block lies, in radians."""
    if (given["blocks"] is None) == (given["angles"] is None):
        raise InputError(f"{section.file} needs one of 'blocks', a count for a ring, and 'angles', a list for panels.")
    degrees = given["angles"] or np.arange(given["blocks"] or 0) * 360 / (given["blocks"] or 1)
    if len(degrees) < 2:
        raise InputError(f"{section.where('angles')}: a coincidence takes two panels. Give two angles or more.")
    return np.radians(np.add(degrees, given["rotation"]))


def _check_room(section: Section, given: dict[str, Any], angles: Array, block: Array) -> None:
    """Refuse neighbouring blocks that cross, and a field of view that reaches the crystals."""
    turns = np.sort(angles % (2 * np.pi))
    least = np.diff(turns, append=turns[0] + 2 * np.pi).min()
    reach, corner = min(block[-1], -block[0]), math.tan(min(least / 2, np.pi / 2))
    if least < 1e-6 or reach > given["distance"] * corner - given["pitch"][0] / 4:
        raise InputError(
            f"{section.where('distance')}: neighbouring blocks overlap at this distance. Raise it, or use fewer or "
            "narrower blocks."
        )
    if (given["fov_radius"] or 0) >= given["distance"]:
        raise InputError(f"{section.where('fov_radius')}: the field of view reaches the crystals. Make it smaller.")
