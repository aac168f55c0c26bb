"""Turns flags, YAML mappings and Python keywords into parsed values, and those into checked Settings."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._settings import values
from rdsrebin._settings.rules import check
from rdsrebin._settings.schema import DEFAULTS, SPECS, Settings, flag_of, key_of
from rdsrebin._settings.yaml_file import Section, load_yaml

_FIELDS = {key_of(name): name for name in SPECS}
_SHORTHANDS = ("fbp", "no_report")
KEYS = (*_FIELDS, *_SHORTHANDS)
"""What a YAML mapping may hold."""


def make_settings(given: Mapping[str, Any]) -> Settings:
    """Checked settings from parsed values by field name."""
    settings = Settings(**given)
    check(settings)
    return settings


def from_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Parsed values by field name, from the flags that were given."""
    return _over_config({key_of(name): value for name, value in flags.items()}, flag_of)


def from_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Parsed values by field name, from Python keywords. λ may be `lam`, `lambda_` or `lambda`."""
    raw = {}
    for name, value in keywords.items():
        key = key_of(name.rstrip("_"))
        if key not in (*KEYS, "config"):
            guess = values.nearest(key, KEYS)
            remedy = f"Did you mean '{_FIELDS.get(guess, guess)}'?" if guess else "See `rdsrebin fit --help`."
            raise InputError(f"unknown option '{name}'. {remedy}")
        if key in raw:
            raise InputError(f"{key} is given twice. Keep one.")
        raw[key] = value
    return _over_config(raw, str)


def from_section(section: Section) -> dict[str, Any]:
    """Parsed values by field name, from a YAML mapping. Paths are relative to its file."""
    section.allow_only(KEYS, "The keys are the options of `rdsrebin fit --help`.")
    return _parse(section, lambda key: f"{section.where(key)}: {key}", section.file.parent)


def _over_config(raw: Mapping[str, Any], label: Callable[[str], str]) -> dict[str, Any]:
    """`raw` laid over the YAML file that its `config` names."""
    given = _parse(raw, label, Path())
    if raw.get("config") is None:
        return given
    config = load_yaml(values.parsed(label("config"), values.path, raw["config"]))
    if "jobs" in config:
        raise InputError(f"{config.file} has a list of `jobs:`. Run it with `rdsrebin batch`.")
    return from_section(config) | given


def _parse(raw: Mapping[str, Any], label: Callable[[str], str], folder: Path) -> dict[str, Any]:
    """None gives a setting its default. `label` names a key at the start of a message."""
    given = {
        name: getattr(DEFAULTS, name) if raw[key] is None else values.parsed(label(key), SPECS[name].parse, raw[key])
        for key, name in _FIELDS.items()
        if key in raw
    }
    shorthands = {
        key: values.parsed(label(key), values.switch, raw[key]) for key in _SHORTHANDS if raw.get(key) is not None
    }
    if "no_report" in shorthands and given.setdefault("report", not shorthands["no_report"]) == shorthands["no_report"]:
        raise InputError(f"{label('no_report')} contradicts report. Keep one of them.")
    if shorthands.get("fbp"):
        if given.get("recon") not in (None, "fbp"):
            raise InputError(f"{label('fbp')} contradicts recon {given['recon']}. Keep one of them.")
        given["recon"] = "fbp"
    elif "fbp" in shorthands:
        given.setdefault("recon", None)
    return {name: _placed(value, folder) for name, value in given.items()}


def _placed(value: Any, folder: Path) -> Any:
    if isinstance(value, tuple):
        return tuple(_placed(item, folder) for item in value)
    return values.placed(value, folder) if isinstance(value, Path) else value
