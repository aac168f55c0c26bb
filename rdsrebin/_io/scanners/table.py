"""Crystal tables in text: a row for each crystal, with its centre in mm."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.tables.columns import listing
from rdsrebin._io.tables.names import split_unit
from rdsrebin._io.tables.table import Table
from rdsrebin._io.tables.text import TextFile
from rdsrebin._io.units import UNITS, unit_name
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.crystals import FURTHEST_MM
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

_BY_WIDTH = {
    3: ("x", "y", "z"),
    5: ("ring", "crystal", "x", "y", "z"),
    6: ("ring", "crystal", "layer", "x", "y", "z"),
}
_SPELLINGS = {name: name for name in (*_BY_WIDTH[6], "efficiency")} | {"eff": "efficiency"}
_SPELLINGS |= dict.fromkeys(("det", "detector", "id"), "crystal")
_LABELS = _BY_WIDTH[6][:3]


def load(path: Path, monitor: Monitor) -> Scanner:
    columns = _columns(TextFile(path, monitor).table)
    centres = np.stack([columns[axis] for axis in "xyz"], axis=1)
    _require(path, (np.abs(centres) < FURTHEST_MM).all(axis=1), "has no plausible position in mm")
    efficiency, labels = columns.get("efficiency"), None
    if efficiency is not None:
        _require(path, (efficiency >= 0) & (efficiency < 1e9), "has an efficiency that is negative or missing")
    if "ring" in columns and "crystal" in columns:
        labels = np.stack([columns.get(name, np.zeros(len(centres))) for name in _LABELS], axis=1)
        whole = (labels >= 0) & (labels < 1 << 16) & (labels == np.round(labels))
        _require(path, whole.all(axis=1), "has a ring, crystal or layer that is no whole number from 0")
        labels = labels.astype(np.int64)
        first = np.unique(np.ravel_multi_index(tuple(labels.T), labels.max(axis=0) + 1), return_index=True)[1]
        _require(path, np.isin(np.arange(len(labels)), first), "repeats the ring, crystal and layer of an earlier one")
    elif "crystal" in columns:
        order = _order_of_ids(path, columns["crystal"], monitor)
        centres, efficiency = centres[order], None if efficiency is None else efficiency[order]
    layers = 1 if labels is None else len(np.unique(labels[:, 2]))
    return Scanner(path.stem, centres.astype(np.float32), efficiency, labels=labels, layers=layers, files=(path,))


def numbers_of(path: Path, monitor: Monitor) -> Array:
    """(rows, columns): all of a text table."""
    table = TextFile(path, monitor).table
    return np.stack(list(_read(table, list(table.fields)).values()), axis=1)


def _order_of_ids(path: Path, ids: Array, monitor: Monitor) -> Array:
    """The rows in the order of their IDs, where those count the whole scanner's crystals."""
    order = np.argsort(ids)
    if np.array_equal(ids[order], np.arange(len(ids))):
        return order
    counted = np.array_equal(ids[order] - ids.min(), np.arange(len(ids)))
    monitor.warn(
        f"{path} does not number its crystals from 0 to {len(ids) - 1:,}, as event files do. Crystal 0 is taken to be "
        f"{'that of the lowest number' if counted else 'its first row'}."
    )
    return order if counted else np.arange(len(ids))


def _meaning(name: str) -> str | None:
    """The column that a name such as `#ring`, `Crystal ID` or `pos_x (mm)` stands for."""
    plain = re.sub(r"[\s_#%.-]", "", split_unit(name)[0]).lower()
    core = re.sub(r"^(pos|cent(re|er))(?=[xyz]$)|(?<=.)(id|idx|index|number|no|nr|pos|cent(re|er))$", "", plain)
    return _SPELLINGS.get(core)


def _columns(table: Table) -> dict[str, Array]:
    """The columns by our names, with lengths in mm. Without x, y and z in a header, their number decides."""
    meanings = {name: _meaning(name) for name in table.fields}
    if not {"x", "y", "z"} <= set(meanings.values()):
        if len(table.fields) not in _BY_WIDTH or {"x", "y", "z"} & set(meanings.values()):
            raise InputError(
                f"{table.label} is no crystal table: its columns are {listing(list(table.fields))}. Give x y z, or "
                "ring crystal x y z, or ring crystal layer x y z, or a header that names x, y and z."
            )
        meanings = dict(zip(table.fields, _BY_WIDTH[len(table.fields)], strict=True))
    used = {meaning: name for name, meaning in meanings.items() if meaning}
    read, columns = _read(table, list(used.values())), {}
    for meaning, name in used.items():
        unit = unit_name(table.fields[name].unit or split_unit(name)[1] or "mm") if meaning in "xyz" else "mm"
        if unit not in UNITS["length"]:
            raise InputError(f"{table.label}: column {name} must hold lengths in mm, cm or m. Correct its unit.")
        columns[meaning] = read[name] * UNITS["length"][unit]
    return columns


def _read(table: Table, names: list[str]) -> dict[str, Array]:
    pieces = list(table.read(names, Counter()))
    columns = {name: np.concatenate([piece[name] for piece in pieces] or [np.empty(0, object)]) for name in names}
    for name, values in columns.items():
        if values.dtype.kind != "f":
            raise InputError(f"{table.label}: column {name} must hold numbers. Correct it.")
    return columns


def _require(path: Path, good: Array, fault: str) -> None:
    if not good.all():
        raise InputError(f"{path}: crystal row {np.argmin(good) + 1} {fault}. Correct it, or check the columns.")
