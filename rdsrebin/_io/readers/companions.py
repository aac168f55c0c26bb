"""Files that belong together: delayeds that a pattern took in with the prompts, and files that were not named."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from rdsrebin._io.readers.part import Part
from rdsrebin._monitor import Monitor

_DELAY = re.compile(r"(?<![a-z])(?<!no[-_.])(?<!non[-_.])(?<!without[-_.])delay(ed|eds|s)?(?![a-z])")
_GATE_DELAY = re.compile(r"\.[dD]elay[^.]*\.|[dD]elay(ed)?(Coincidences)?(_\d+)?\.dat")
"""GATE puts the output's name after the run's, between dots or, in text, directly."""
_LEAST_OFFSET_PS = 10_000
"""Light goes 3 m in this time, so no two photons of one decay arrive further apart."""
_LEAST_EVENTS = 20


def with_delayeds_marked(parts: Sequence[Part], monitor: Monitor) -> list[Part]:
    """The parts, with those that hold delayeds by their name or their times taken as such if others hold prompts."""
    prompts = [part for part in parts if not part.all_delayed]
    found = {part.label: sign for part in prompts if (sign := _sign_of_delayeds(part, len(prompts) > 1))}
    if len(found) == len(prompts):
        for part in filter(_is_gate, prompts):
            monitor.warn(f"{part.label} {found[part.label]}, but is read as prompts. Give it as --delayed-events.")
        return list(parts)
    for part in prompts:
        if part.label in found and _is_gate(part):
            monitor.notice(f"{part.label} {found[part.label]}, so it is read as --delayed-events.")
        elif part.label in found:
            monitor.warn(
                f"{part.label} {found[part.label]}, so it is read as --delayed-events. If it holds prompts, rename it "
                "or give it a column 'delayed'."
            )
    return [replace(part, all_delayed=True) if part.label in found else part for part in parts]


def mention_unnamed(parts: Sequence[Part], monitor: Monitor) -> None:
    """Say where GATE went on in a further file, or wrote delayeds, and the user has not named it."""
    named = {path.resolve() for part in parts for path in part.source.facts.files}
    has_delayeds = any(part.all_delayed or "delayed" in part.source.facts.columns for part in parts)
    for part in parts:
        if not (_is_gate(part) or part.source.facts.format.startswith("ROOT")):
            continue
        path = part.source.facts.files[0]
        stem = Path(path.name.removesuffix(".gz")).stem
        ending = path.name[len(stem) :]
        sequels = takewhile(Path.is_file, (path.with_name(f"{stem}_{k}{ending}") for k in count(1)))
        if missing := [sequel for sequel in sequels if sequel.resolve() not in named]:
            more = f" and {len(missing) - 1} more" * (len(missing) > 1)
            monitor.warn(
                f"{path} seems to go on in {missing[0].name}{more}, as ROOT and GATE do when a file is full. "
                "Only the files that you name are read: add it if it is of this scan."
            )
        beside = path.with_name(path.name.replace("Coincidences", "delay"))
        if beside != path and not has_delayeds and beside.is_file() and not re.search(r"_\d+$", stem):
            monitor.notice(f"To correct for randoms with the delayed coincidences: --delayed-events {beside}")


def _is_gate(part: Part) -> bool:
    return part.source.facts.format.startswith("GATE")


def _sign_of_delayeds(part: Part, among_others: bool) -> str:
    """What speaks for a file without a column `delayed` holding delayeds, if anything."""
    facts = part.source.facts
    if "delayed" in facts.columns or not facts.files or not (among_others or _is_gate(part)):
        return ""
    name = Path(part.label).name
    if _is_gate(part):
        named = _GATE_DELAY.search(name) or (
            among_others and _DELAY.search(name.lower()) and "Coincidences" not in name
        )
    else:
        named = _DELAY.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower())
    if named:
        return "is named like a file of delayed coincidences"
    if "tof" in facts.columns and _is_gate(part):
        tof = next(part.source.chunks(Counter()), {}).get("tof", ())
        if len(tof) >= _LEAST_EVENTS and np.abs(tof).min() > _LEAST_OFFSET_PS:
            return "has the time differences of a delayed window"
    return ""
