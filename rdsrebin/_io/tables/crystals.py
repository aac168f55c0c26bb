"""A table of crystal numbers as events between the crystals of a scanner."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.readers.crystal_events import CrystalEvents
from rdsrebin._io.tables.names import NUMBERS
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array


def through_scanner(label: str, numbers: EventSource, scanner: Scanner | None, monitor: Monitor) -> EventSource:
    """The events of a source whose columns are some of `NUMBERS`, and optional ones."""
    facts = numbers.facts
    named = [name for name in facts.columns if name in NUMBERS]
    if scanner is None:
        raise InputError(
            f"{label} names crystals by their numbers ({', '.join(named)}), without saying where they are. "
            "Pass the scanner's name or its crystal table as --scanner."
        )
    kinds = [name[:-1] for name in named if name[-1] == "1"]
    labels = _labels(label, scanner, kinds)
    sample = next(numbers.chunks(Counter()), None)
    shifts = [bool(sample and _counts_from_one(sample, kind, own)) for kind, own in zip(kinds, labels, strict=True)]
    for kind in (kind for kind, shift in zip(kinds, shifts, strict=True) if shift):
        monitor.warn(f"{label}: {kind}1 and {kind}2 fit {scanner.name} only if they count from 1, and are read so.")
    row_of = _lookup(labels + np.array(shifts)[:, None])

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        for chunk in numbers.chunks(dropped):
            first, second = (row_of([chunk[kind + end] for kind in kinds]) for end in "12")
            yield chunk | {"first": first, "second": second}

    stated = {item.name: getattr(facts, item.name) for item in fields(facts) if item.name not in ("columns", "scanner")}
    stated["format"] = f"{facts.format}, crystal numbers {', '.join(named)}"
    extras = tuple(name for name in facts.columns if name not in NUMBERS)
    events = CrystalEvents(Path(label), scanner, decoder, extras, **stated)
    if not facts.files:  # the scanner's table must not stand for arrays from Python
        events.facts = replace(events.facts, files=())
    return events


def _labels(label: str, scanner: Scanner, kinds: list[str]) -> Array:
    """(kinds, crystals): the numbers of each row of the scanner's table."""
    rows = np.arange(len(scanner.centres))
    if kinds == ["det"]:
        return rows[None]
    if scanner.layers > 1 and ("layer" not in kinds or scanner.labels is None):
        raise InputError(
            f"{scanner.name} has {scanner.layers} layers, so a ring and a crystal in {label} do not name one crystal. "
            "Give det1 and det2, the rows of its table; or layer1 and layer2 too, and a table with those columns."
        )
    if scanner.labels is not None:
        return scanner.labels.T[: len(kinds)]
    around = max(len(rows) // (int(scanner.rings.max()) + 1), 1)
    if len(rows) % around or np.ptp(scanner.rings.reshape(-1, around), axis=1).any():
        raise InputError(
            f"{scanner.name} does not list its crystals ring by ring, so the numbers in {label} cannot be looked up. "
            "Pass a table with the columns ring, crystal, x, y, z as --scanner, or give det1 and det2."
        )
    return np.array([*np.divmod(rows, around), 0 * rows])[: len(kinds)]


def _counts_from_one(sample: Chunk, kind: str, own: Array) -> bool:
    """Whether the events skip the scanner's 0, and instead reach one past its last number."""
    values = np.concatenate([sample[kind + "1"], sample[kind + "2"]])
    values = values[np.isfinite(values)]
    return bool(len(values) and own.min() == 0 and values.min() >= 1 and values.max() == own.max() + 1)


def _lookup(labels: Array) -> Callable[[list[Array]], Array]:
    """The function from columns of numbers to uint32 rows of the scanner's table; one past the last if none fits."""
    sizes, count = labels.max(axis=1) + 1, labels.shape[1]
    keys = np.ravel_multi_index(tuple(labels), sizes)
    order = np.argsort(keys).astype(np.uint32)
    keys = keys[order]

    def row_of(numbers: list[Array]) -> Array:
        key, known = np.zeros(len(numbers[0]), np.int64), np.ones(len(numbers[0]), bool)
        for values, size in zip(numbers, sizes, strict=True):
            known &= (values >= 0) & (values < size) & (values == np.floor(values))
            key = key * size + np.where(known, values, 0).astype(np.int64)
        place = np.minimum(key if keys[-1] == count - 1 else np.searchsorted(keys, key), count - 1)
        return np.where(known & (keys[place] == key), order[place], np.uint32(count))

    return row_of
