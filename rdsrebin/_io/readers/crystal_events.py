"""What the formats that name crystals share: time tags, and the step from crystal IDs to endpoints."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rdsrebin._backends.array.events import CRYSTAL_IDS, ENDPOINTS, located
from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import UNKNOWN_CRYSTAL, SourceFacts
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

Decoder: TypeAlias = Callable[[Counter[str]], Iterator[Chunk]]
"""Yields chunks with the uint32 crystal IDs `first` and `second` in place of endpoints, and counts what it drops."""
WordDecoder: TypeAlias = Callable[[Array, int], Chunk]
"""From event words, and the number of events before them, to their crystal IDs and `delayed`."""


@dataclass(frozen=True)
class Tags:
    """How a format marks the records that are not events. The top bit of each is set."""

    dtype: str
    time_bits: int
    """The low bits of a time tag, which count ms."""
    time_code: int = -1
    """The top three bits of a time tag, where there are other tags too."""

    def strip(self, block: Array, clock: Array) -> tuple[Array, Array]:
        """The events of a block, and their times. `clock` holds the first time tag, or −1, and the latest."""
        time, top = np.empty(len(block)), 8 * block.itemsize - 1
        count = int(native.call("listmode.untag", block, top, self.time_bits, self.time_code, clock, time))
        return block[:count], time[:count]


def decoding(kernel: str, *tables: Any) -> WordDecoder:
    """The `WordDecoder` of a kernel that takes these tables."""

    def decode(words: Array, done: int) -> Chunk:
        (first, second), delayed = np.empty((2, len(words)), np.uint32), np.empty(len(words), bool)
        native.call(kernel, words, *tables, first, second, delayed)
        return {"first": first, "second": second, "delayed": delayed}

    return decode


def tagged_decoder(records: Records, tags: Tags, decode: WordDecoder) -> tuple[Decoder, tuple[str, ...]]:
    """The decoder of records that mix events with tags, and the columns that it gives besides the crystals.

    Events before the first time tag get that tag's time. A file with none near its start gets no times.
    """
    start = np.array([-1, -1])
    for block in islice(records.blocks(tags.dtype), 64):
        tags.strip(block, start)
        if start[0] >= 0:
            break

    def decoder(dropped: Counter[str]) -> Iterator[Chunk]:
        clock, done = start[[0, 0]], 0
        for block in records.blocks(tags.dtype):
            words, time = tags.strip(block, clock)
            yield decode(words, done) | {"time": time}
            done += len(words)

    return decoder, ("time", "delayed") if start[0] >= 0 else ("delayed",)


class CrystalEvents:
    """A `CrystalSource`: its events join the centres of a scanner's crystals."""

    def __init__(
        self,
        path: Path,
        scanner: Scanner,
        decoder: Decoder,
        extras: tuple[str, ...],
        ids: Array | None = None,
        strays: float = 0.01,
        **facts: Any,
    ) -> None:
        """`extras` are the decoder's columns to pass on, and `facts` the format's own fields of `SourceFacts`.

        `ids` is what the decoder calls each crystal, if not by its row in the scanner's table. The file is refused if
        more than the share `strays` of its first events name no crystal.
        """
        self._decoder, self._extras = decoder, extras
        ids = np.arange(len(scanner.centres)) if ids is None else ids
        self.crystals = np.full((ids.max() + 2, 4), np.nan, np.float32)
        self.crystals[ids] = np.column_stack([scanner.centres, scanner.rings])
        facts["files"] = tuple(dict.fromkeys((*facts["files"], *scanner.files)))
        origins = dict.fromkeys(ENDPOINTS, f"crystal centres of {scanner.name}, mm") | facts.pop("origins")
        columns = (*ENDPOINTS, *extras, "ring_difference")
        self.facts = SourceFacts(
            columns=columns,
            origins={name: origins[name] for name in columns if name in origins},
            scanner=scanner,
            **facts,
        )
        sample = next(decoder(Counter()), None)
        if sample and (unknown := np.count_nonzero(self._unknown(sample))) > max(strays * len(sample["first"]), 1):
            raise InputError(
                f"{path}: {unknown:,} of the first {len(sample['first']):,} events name crystals that {scanner.name} "
                "does not have. Check that the header and the crystal table belong with this file."
            )

    def pairs(self, dropped: Counter[str]) -> Iterator[Chunk]:
        for decoded in self._decoder(dropped):
            yield {name: decoded[name] for name in (*CRYSTAL_IDS, *self._extras)}

    def chunks(self, dropped: Counter[str]) -> Iterator[Chunk]:
        for pairs in self.pairs(dropped):
            if (unknown := self._unknown(pairs)).any():
                dropped[UNKNOWN_CRYSTAL] += int(unknown.sum())
                pairs = {name: column[~unknown] for name, column in pairs.items()}
            if len(pairs["first"]):
                yield located(np, self.crystals, pairs)

    def _unknown(self, pairs: Chunk) -> Array:
        """Which events name a crystal that the scanner lacks."""
        absent = np.isnan(self.crystals[:, 0])
        return absent.take(pairs["first"], mode="clip") | absent.take(pairs["second"], mode="clip")


def chosen_scanner(path: Path, own: Scanner, options: ReadOptions) -> Scanner:
    """The user's scanner in place of the file's `own`, provided that it has as many crystals.

    The file still says which ring differences and energies were recorded.
    """
    given = options.scanner
    if given is None:
        return own
    if len(given.centres) != len(own.centres):
        raise InputError(
            f"{path} is from {own.name}, with {len(own.centres):,} crystals, but {given.name} has "
            f"{len(given.centres):,}. Leave out --scanner, or give the right one."
        )
    return replace(
        given,
        max_ring_difference=given.max_ring_difference if own.max_ring_difference is None else own.max_ring_difference,
        energy_window_kev=own.energy_window_kev or given.energy_window_kev,
        tof_fwhm_ps=given.tof_fwhm_ps or own.tof_fwhm_ps,
        energy_resolution=given.energy_resolution or own.energy_resolution,
    )


def warn_of_preset(path: Path, scanner: Scanner, monitor: Monitor) -> None:
    """For a format whose crystals are numbered by a table of the user's own."""
    if not scanner.files:
        monitor.warn(
            f"{path} numbers its crystals by a table of its own, and the built-in {scanner.name} may number them "
            "otherwise, which would turn or scramble the image. Pass that table as --scanner."
        )
