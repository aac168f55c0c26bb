"""Coincidences from GATE 9 and 10, in ROOT, NumPy, HDF5 or text files. Lines are always taken from the endpoints."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import NPY_MAGIC, read_npy_header
from rdsrebin._io.containers.hdf5 import is_hdf5
from rdsrebin._io.containers.text import encoding_of, unpacked_head
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.readers.joined import JoinedSource, Part, changed
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.records import Records
from rdsrebin._io.tables import pandas, root
from rdsrebin._io.tables.columns import chosen_fields, listing
from rdsrebin._io.tables.names import ENDPOINTS, LINES, NUMBERS, ColumnChoice
from rdsrebin._io.tables.source import table_source
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._io.tables.text import TextFile
from rdsrebin._io.units import UNITS
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, SourceFacts
from rdsrebin._types import Array


@dataclass(frozen=True)
class _Naming:
    """What one writer calls the columns. {axis} is X, Y or Z, and {end} is 1 or 2."""

    version: str
    position: str
    time: str
    time_unit: str
    event: str
    scatters: tuple[str, ...] = ()

    @property
    def endpoints(self) -> dict[str, str]:
        return {axis.lower() + end: self.position.format(axis=axis, end=end) for end in "12" for axis in "XYZ"}

    @property
    def times(self) -> list[str]:
        return [self.time.format(end=end) for end in "12"]


_NAMINGS = (
    _Naming("9", "globalPos{axis}{end}", "time{end}", "s", "eventID{end}", ("comptonPhantom", "RayleighPhantom")),
    _Naming("10", "PostPosition_{axis}{end}", "GlobalTime{end}", "ns", "EventID{end}"),
    _Naming("10", "PostPosition{end}_{axis}", "GlobalTime{end}", "ns", "EventID{end}"),
)
_ASCII_COLUMNS = {"eventID": 1, "time": 6, "globalPosX": 8, "globalPosY": 9, "globalPosZ": 10}
_ASCII_COLUMNS |= {"comptonPhantom": -6, "RayleighPhantom": -4}
"""Places within each photon's half of a row. A varying number of volume IDs lies between the two sets."""
_ASCII_PHOTON = r"\s*-?\d+(\s+-?\d+){2}(\s+-?\d\.\d+e[-+]\d+){8}(\s+-?\d+){5,14}(\s+-?\d\.\d+e[-+]\d+){2}"


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(root.ROOT_MAGIC):
        return True
    if is_hdf5(head):
        return b"pandas_type" in head and any(map(_naming, pandas.frames(path).values()))
    head = unpacked_head(path)
    encoding = "latin-1" if head.startswith(NPY_MAGIC) else encoding_of(head)
    text = head.decode(encoding, "replace") if encoding else ""
    return any(naming.endpoints["x1"] in text for naming in _NAMINGS) or _is_ascii(text)


def _is_ascii(text: str) -> bool:
    first = next((line for line in text.splitlines() if line.strip() and not line.startswith("#")), "")
    return bool(re.fullmatch(rf"{_ASCII_PHOTON}\s{_ASCII_PHOTON}\s*", first))


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    container, tables = _tables(path, monitor)
    if options.group and options.group.strip("/") not in tables:
        raise InputError(f"{path} holds no '{options.group}'. For --group, choose from {listing(list(tables))}.")
    usable = {name: table for name, table in tables.items() if options.columns or _naming(table)}
    chosen = options.group.strip("/") if options.group else _prompts(path, tables, usable)
    table, naming = tables[chosen], _naming(tables[chosen])
    facts = SourceFacts(f"GATE {naming.version}, {container}" if naming else container, (path,), ())
    others = (other for name, other in tables.items() if name != chosen and "delay" in name.lower())
    alike = (other for other in others if (_naming(other) if naming else other.fields.keys() == table.fields.keys()))
    delayed = None if options.delayed_events or options.trues_only else next(alike, None)
    if naming:
        return _with_delayeds(_coincidences(table, delayed, naming, facts, options, monitor), monitor)
    return _with_delayeds([table_source(own, facts, options, monitor) for own in (table, delayed) if own], monitor)


def _with_delayeds(sources: list[EventSource], monitor: Monitor) -> EventSource:
    """The events of a table of prompts and, if there is one, of a table of delayeds in the same file."""
    if len(sources) == 1:
        return sources[0]
    label = sources[0].facts.label
    both = JoinedSource([Part(label, sources[0]), Part(f"{label}, its delayeds", sources[1], True)], {}, monitor)
    return changed(both, origins=both.facts.origins | {"delayed": "the tree of delayed coincidences"})


def _tables(path: Path, monitor: Monitor) -> tuple[str, dict[str, Table]]:
    head = read_head(path)
    if head.startswith(root.ROOT_MAGIC):
        return "ROOT", root.trees(path)
    if is_hdf5(head):
        return "pandas HDF5", pandas.frames(path)
    if head.startswith(NPY_MAGIC):
        return "NumPy array", {"Coincidences": _numpy_table(path, monitor)}
    table = TextFile(path, monitor).table
    return "text", {"Coincidences": _named_ascii(table) if table.unnamed == list(table.fields) else table}


def _numpy_table(path: Path, monitor: Monitor) -> Table:
    """GATE writes the length when a run ends, so the rows of a run that was stopped are counted from the size."""
    with reading(path, "a .npy file"), path.open("rb") as file:
        (length,), _, dtype = read_npy_header(file)
        if dtype.hasobject or not dtype.names:
            raise ValueError("it is no table of numbers")
        records = Records.in_file(path, file.tell(), dtype.itemsize, length, monitor)

    def read(names: Sequence[str], _: Counter[str]) -> Iterator[dict[str, Array]]:
        return ({name: block[name].copy() for name in names} for block in records.blocks(dtype))

    return Table(str(path), dict.fromkeys(dtype.names, Field(records.count)), read)


def _named_ascii(table: Table) -> Table:
    """The table of a file with no header, with the columns that matter under their names in ROOT output as well."""
    half = len(table.fields) // 2
    places = {
        f"{name}{end + 1}": str(end * half + at % half + 1) for name, at in _ASCII_COLUMNS.items() for end in (0, 1)
    }

    def read(names: Sequence[str], dropped: Counter[str]) -> Iterator[dict[str, Array]]:
        for piece in table.read([places.get(name, name) for name in names], dropped):
            yield {name: piece[places.get(name, name)] for name in names}

    return replace(table, fields=table.fields | dict.fromkeys(places, Field()), read=read)


def _naming(table: Table) -> _Naming | None:
    return next((naming for naming in _NAMINGS if naming.endpoints["x1"] in table.fields), None)


def _prompts(path: Path, tables: dict[str, Table], usable: dict[str, Table]) -> str:
    """The name of the tree that holds the prompts."""
    if not tables:
        raise InputError(f"{path} holds no tree. GATE may have been stopped, or have written NAME.Coincidences.root.")
    if not usable:
        raise InputError(
            f"{path} holds no coincidences: none of {listing(list(tables))} has endpoints such as globalPosX1. Leave "
            "it out, enable GATE's coincidence output, or name the branches with --group and --columns."
        )
    usable = {name: table for name, table in usable.items() if _naming(table)} or usable
    names = [name for name in usable if "delay" not in name.lower()] or list(usable)
    if len(names) > 1:
        raise InputError(f"{path} holds several sets of coincidences: {listing(names)}. Choose one with --group.")
    return names[0]


def _coincidences(
    prompts: Table, delayed: Table | None, naming: _Naming, facts: SourceFacts, options: ReadOptions, monitor: Monitor
) -> list[EventSource]:
    """The source of each table. What `--columns` leaves unsaid is as GATE has it."""
    columns = chosen_fields(prompts, ColumnChoice.parse(options.columns))
    if columns.keys().isdisjoint(ENDPOINTS + LINES + NUMBERS):
        columns = {ours: theirs for ours, theirs in naming.endpoints.items() if theirs in prompts.fields} | columns
    if naming.times[0] in prompts.fields and not ColumnChoice.parse(options.columns).order:
        columns.setdefault("time", naming.times[0])
    units = dict.fromkeys(naming.endpoints.values(), options.length_unit or "mm")
    units |= dict.fromkeys(naming.times, options.time_unit or naming.time_unit)
    if options.tof and "tof" not in columns and _has_tof(prompts, naming, columns):
        prompts = _with_difference(prompts, naming.times, UNITS["time"][units[naming.times[0]]] * 1e12)
        columns["tof"] = " - ".join(naming.times)
    prompts = _trues(prompts, naming, monitor) if options.trues_only else prompts

    def source(table: Table, columns: dict[str, str]) -> EventSource:
        fields = {name: replace(field, unit=units.get(name, field.unit)) for name, field in table.fields.items()}
        if not options.columns:
            fields = {name: fields[name] for name in columns.values() if name in fields}
        renaming = ",".join(f"{ours}={theirs}" for ours, theirs in columns.items())
        own = replace(options, columns=renaming, trues_only=False)
        return table_source(replace(table, fields=fields), facts, own, monitor)

    sources = [source(prompts, columns)]
    if delayed:  # their times differ by the window's offset, which only the macro states
        sources.append(source(delayed, {ours: theirs for ours, theirs in columns.items() if ours != "tof"}))
    return sources


def _has_tof(table: Table, naming: _Naming, columns: dict[str, str]) -> bool:
    """Whether the two photons' times can be told apart, and each end is where the photon of its number arrived."""
    photon = {theirs: ours[1] for ours, theirs in naming.endpoints.items()}
    ends = [photon.get(columns.get(name, "")) for name in ("x1", "y1", "x2", "y2")]
    if ends != list("1122") or not all(name in table.fields for name in naming.times):
        return False
    first, second = table.sample(naming.times).values() or np.empty((2, 0))
    return first.dtype.itemsize == 8 and bool((first != second).any())  # at 1 s, float32 steps by 119 ns


def _with_difference(table: Table, times: list[str], to_ps: float) -> Table:
    """The table with a field for the first time less the second."""
    field = " - ".join(times)

    def read(names: Sequence[str], dropped: Counter[str]) -> Iterator[dict[str, Array]]:
        if field not in names:
            yield from table.read(names, dropped)
            return
        for piece in table.read(list(dict.fromkeys([*times, *(name for name in names if name != field)])), dropped):
            with np.errstate(over="ignore", invalid="ignore"):
                difference = (piece[times[0]].astype(np.float64) - piece[times[1]]) * to_ps
            yield piece | {field: difference}

    return replace(table, fields=table.fields | {field: replace(table.fields[times[0]], unit="ps")}, read=read)


def _trues(table: Table, naming: _Naming, monitor: Monitor) -> Table:
    """The table without pairs from two decays, and without those that scattered in the phantom."""
    events = [naming.event.format(end=end) for end in "12"]
    if not all(name in table.fields for name in events):
        raise InputError(f"{table.label} has no {' and '.join(events)} to tell trues by. Leave out --trues-only.")
    scatters = [name for kind in naming.scatters for end in "12" if (name := kind + end) in table.fields]
    if not scatters or any((counts < 0).any() for counts in table.sample(scatters).values()):  # fastanalysis writes −1
        monitor.warn(f"{table.label} does not count scatters in the phantom, so --trues-only drops only randoms.")

    def judge(piece: dict[str, Array]) -> dict[str, Array]:
        random = piece[events[0]] != piece[events[1]]
        return {"random": random, "scattered": np.any([piece[name] > 0 for name in scatters], axis=0)}

    return table.without([*events, *scatters], judge)
