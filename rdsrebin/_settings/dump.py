"""Settings as plain values, and as a YAML file that repeats the run."""

import math
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import yaml

from rdsrebin._settings.schema import SPECS, Settings, key_of
from rdsrebin._settings.values import is_array

IN_MEMORY = "<array>"
"""Stands where a Python caller passed data instead of a file."""


def absolute(path: Path) -> Path:
    """`path` from the root. A linked file keeps its own name, since its header may name files beside the link."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def as_plain(settings: Settings) -> dict[str, Any]:
    """Every setting by its YAML key, as JSON values with absolute paths. `from_keywords` reads them back."""
    return {key_of(name): _plain(getattr(settings, name)) for name in SPECS}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(absolute(value))
    if isinstance(value, float) and math.isinf(value):
        return "inf"
    return IN_MEMORY if is_array(value) else value


def as_yaml(settings: Settings, heading: str) -> str:
    """A settings file with every key, in the sections of `fit --help`, under a comment."""
    plain = as_plain(settings) | {"overwrite": False, "quiet": False}
    parts = ["".join(f"# {line if line.isprintable() else ascii(line)}\n" for line in heading.splitlines())]
    for section, names in groupby(SPECS, lambda name: SPECS[name].section):
        lines = (_line(name, plain[key_of(name)]) for name in names)
        parts.append(f"# {section}\n{''.join(lines)}")
    return "\n".join(parts)


def _line(name: str, value: Any) -> str:
    """One key. A byte of a file name that is not UTF-8 becomes an escape, which the C library cannot write."""
    if value is None:
        value = next((word for word in ("auto", "none") if _means_unset(name, word)), None)
    dumper = yaml.SafeDumper if "\\udc" in repr(value) else getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    style = None if isinstance(value, list) else False
    return yaml.dump({key_of(name): value}, Dumper=dumper, default_flow_style=style, allow_unicode=True, width=10**6)


def _means_unset(name: str, word: str) -> bool:
    with suppress(ValueError):
        return SPECS[name].parse(word) is None
    return False
