"""Events in HDF5: at the root or in one group, as separate datasets or as one array."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import Stored
from rdsrebin._io.containers.hdf5 import attribute, datasets, describe, groups, is_hdf5, open_hdf5, texts
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.stated import is_statement, require_known_version, stated_facts, stated_position, stated_visits
from rdsrebin._io.tables.arrays import likeness, table_of
from rdsrebin._io.tables.columns import listing
from rdsrebin._io.tables.names import ColumnChoice
from rdsrebin._io.tables.source import table_source
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource, SourceFacts


def recognises(path: Path, head: bytes) -> bool:
    return is_hdf5(head)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    choice = ColumnChoice.parse(options.columns)
    with open_hdf5(path) as file:
        require_known_version(path, attribute("format", file), attribute("format_version", file))
        holder = _named_holder(path, file, options.group) if options.group else _likeliest_group(path, file, choice)
        members = _members(holder)
        holders = (holder, *members.values(), file)
        arrays = _arrays(holder)
        beside = {name.lower(): data[()] for name, data in members.items() if data.size <= 2 and is_statement(name, 1)}
        arrays = {name: array for name, array in arrays.items() if name.lower() not in beside}

        def stated(name: str) -> Any:
            return beside.get(name) if (value := attribute(name, *holders)) is None else value

        metadata = attribute("bids_metadata", file)
        facts = SourceFacts(
            "HDF5" if holder.name == "/" else f"HDF5, in {holder.name}",
            tuple(dict.fromkeys([path, *(Path(dataset.file.filename) for dataset in members.values())])),
            columns=(),
            patient_position=stated_position(path, texts(attribute("patient_position", holder, file)), monitor),
            metadata={} if metadata is None else dict(json.loads(metadata)),
            **stated_facts(path, stated, monitor),
        )
        facts = replace(facts, **stated_visits(path, attribute("bed_visits", file)))
        shared_unit = ",".join(texts(attribute("units", holder, file)))
    table = table_of(str(path), arrays, choice, monitor)
    if shared_unit:
        bare = {name: field for name, field in table.fields.items() if not field.unit}
        shared = {name: replace(field, unit=shared_unit, unit_is_shared=True) for name, field in bare.items()}
        table = replace(table, fields=table.fields | shared)
    return table_source(table, facts, options, monitor)


def _named_holder(path: Path, file: h5py.File, name: str) -> h5py.Group | h5py.Dataset:
    if name not in file:
        known = [item.name for group in groups(file) for item in (group, *datasets(group).values())]
        raise InputError(f"{path} holds no '{name}'. For --group, choose from {listing(known)}.")
    return file[name]


def _likeliest_group(path: Path, file: h5py.File, choice: ColumnChoice) -> h5py.Group:
    filled = [group for group in groups(file) if datasets(group)]
    if not filled:
        raise InputError(f"{path} holds no events: it has no datasets. Check that it was written in full.")
    scores = [likeness(_arrays(group), choice) for group in filled]
    best = [group for group, score in zip(filled, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        found = "several sets of events" if max(scores) else "no columns with known names, in any of its groups"
        raise InputError(f"{path} holds {found}: {listing([group.name for group in best])}. Choose one with --group.")
    return best[0]


def _members(holder: h5py.Group | h5py.Dataset) -> dict[str, h5py.Dataset]:
    return datasets(holder) if isinstance(holder, h5py.Group) else {holder.name.rpartition("/")[2]: holder}


def _arrays(holder: h5py.Group | h5py.Dataset) -> dict[str, Stored]:
    members = _members(holder)
    arrays = {name: describe(dataset) for name, dataset in members.items()}
    for name in members:  # pandas keeps the names of the columns of `block0_values` in `block0_items`
        if (items := name.removesuffix("_values") + "_items") in arrays and name.endswith("_values"):
            arrays[name] = replace(arrays[name], names=texts(members[items][()]))
            del arrays[items]
    return arrays
