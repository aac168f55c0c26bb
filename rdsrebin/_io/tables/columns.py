"""Which column of a table is which, and in what unit."""

from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.tables.names import ENDPOINTS, LINES, QUANTITIES, ColumnChoice, split_unit, standard_name
from rdsrebin._io.tables.order import usual_order
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._io.units import UNITS, unit_name
from rdsrebin._monitor import Monitor

_OPTIONAL = ("time", "delayed", "weight", "ring_difference")
_LEAST_TOFS = 200
"""Fewer values say too little about their unit."""
_LEAST_TOF_PS = 20
"""3 mm, which any body and any timing resolution exceed."""
_MOST_TOF_BINS = 64


@dataclass(frozen=True)
class Column:
    """Where an event column is found."""

    field: str
    unit: str | None = None
    """None if neither the file nor the user has said."""
    scale: float = 1.0
    """The factor to the unit of a chunk."""


def find_columns(table: Table, options: ReadOptions, monitor: Monitor) -> dict[str, Column]:
    """The event columns of a table: a whole set of coordinates, and whichever others it has."""
    choice = ColumnChoice.parse(options.columns)
    identified = _identified(table, choice, monitor)
    fields = _complete(table, identified)
    tof = _tof_column(table, identified["tof"], fields, monitor) if options.tof and "tof" in identified else {}
    if unused := [name for name in table.fields if name not in (*fields.values(), identified.get("tof"))]:
        monitor.notice(f"{table.label}: not using {listing(unused)}.")
    lengths = {field: table.fields[field].length for field in fields.values()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{field} has {length:,}" for field, length in lengths.items())
        raise InputError(f"{table.label} has columns of unequal length: {found}. Write one row for each event.")
    columns = {name: Column(field) for name, field in fields.items()}
    for quantity in UNITS:
        alike = {name: field for name, field in fields.items() if QUANTITIES[name] == quantity}
        columns |= _with_units(table, alike, quantity, getattr(options, f"{quantity}_unit"), monitor)
    return columns | tof


def listing(names: list[str]) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(name[:40] for name in names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _identified(table: Table, choice: ColumnChoice, monitor: Monitor) -> dict[str, str]:
    """The field of each event column that the user, a name or the usual order points to."""
    if choice.order:
        given = table.unnamed if len(table.unnamed) == len(choice.order) else list(table.fields)
        if len(given) != len(choice.order):
            raise InputError(
                f"--columns lists {len(choice.order)} columns, but {table.label} has {len(table.unnamed or given)}. "
                "List them all, with - for one to leave out."
            )
        if not table.unnamed and table.order_is_arbitrary:
            raise InputError(
                f"The columns of {table.label} ({listing(given)}) have names but no order. "
                f"Map the names, such as --columns {next(filter(None, choice.order), 'x1')}={given[0]}."
            )
        fields = {name: field for name, field in zip(choice.order, given, strict=True) if name}
    else:
        fields = {name: _field_called(table, theirs) for name, theirs in choice.renamed.items()}
        given = list(fields.values())
    chosen = set(fields)
    for field in table.fields:
        name = standard_name(field)
        if name and name not in chosen and field not in given and fields.setdefault(name, field) != field:
            if name == "tof":
                monitor.warn(f"{table.label} has both '{fields[name]}' and '{field}'; --columns tof=NAME chooses.")
                continue
            raise InputError(
                f"{table.label} has both '{fields[name]}' and '{field}'. Choose one, such as --columns {name}={field}."
            )
    if table.unnamed and not choice.order and fields.keys().isdisjoint(ENDPOINTS + LINES):
        fields |= zip(usual_order(table, monitor), table.unnamed, strict=True)
    return fields


def _field_called(table: Table, name: str) -> str:
    """The field that the user means by a name, with or without its unit, or by its position from 1."""
    if name in table.fields:
        return name
    matches = [
        field for field in table.fields if name.casefold() in (field.casefold(), split_unit(field)[0].casefold())
    ]
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and 0 < int(name) <= len(table.fields) and not table.order_is_arbitrary:
        return list(table.fields)[int(name) - 1]
    raise InputError(f"{table.label} has no column '{name}'. In --columns, choose from {listing(list(table.fields))}.")


def _complete(table: Table, fields: dict[str, str]) -> dict[str, str]:
    """Endpoints if they are whole, else (θ, s), and the optional columns."""
    ends = ENDPOINTS + (("z1", "z2") if "z1" in fields or "z2" in fields else ())
    for needed, extra in ((ends, ()), (LINES, ("z",))):
        if all(name in fields for name in needed):
            return {name: fields[name] for name in (*needed, *extra, *_OPTIONAL) if name in fields}
    begun = next((needed for needed in (ends, LINES) if any(name in fields for name in needed)), None)
    missing = [name for name in begun or ENDPOINTS if name not in fields]
    lack = f"no column {', '.join(missing)}" if begun else "neither x1, y1, x2, y2 nor theta, s"
    raise InputError(
        f"{table.label} has {lack}; it holds {listing(list(table.fields)) or 'no columns'}. "
        f"If the names are your own, map them: --columns {','.join(f'{name}=NAME' for name in missing)}."
    )


def _tof_column(table: Table, field: str, others: dict[str, str], monitor: Monitor) -> dict[str, Column]:
    """The column of TOF, or a warning if it cannot be one. The events are of use without it, so nothing is refused."""
    shared = table.fields[field].unit_is_shared
    bare = replace(table, fields={field: Field()}) if shared else table
    unit, sizes = _stated_unit(bare, field, "time"), UNITS["time"]
    if "x1" not in others:
        fault = "its sign refers to the two ends, which theta and s do not give"
    elif unit and unit not in sizes:
        fault = f"its unit is '{unit}'. Give the arrival at end 1 less that at end 2, in ps"
    elif table.fields[field].length != table.fields[others["x1"]].length:
        fault = "it does not have one value for each event"
    elif not (fault := _unlike_tof(table, field, bool(unit))):
        return {"tof": Column(field, unit, sizes[unit or "ps"] / sizes["ps"])}
    monitor.warn(f"{table.label}: {field} is not used as time of flight: {fault}. --tof off silences this.")
    return {}


def _unlike_tof(table: Table, field: str, has_unit: bool) -> str:
    """Why the first values of a column are no differences of arrival times, if they are not."""
    try:
        values = table.sample([field]).get(field, np.empty(0))
    except InputError:
        return "it holds more than numbers"
    if values.dtype.kind not in "fiu":
        return "it holds more than numbers"
    values = values[np.isfinite(values)].astype(float)
    if len(values) < _LEAST_TOFS:
        return ""
    if values.min() == values.max():
        return f"it is always {values[0]:g}"
    reach = np.abs(values).max()
    if not has_unit and reach < (_MOST_TOF_BINS if (values == values.round()).all() else _LEAST_TOF_PS):
        return f"it reaches only {reach:.3g}, so it seems to hold bin numbers, or another unit than ps. State its unit"
    return ""


def _with_units(
    table: Table, fields: dict[str, str], quantity: str, chosen: str | None, monitor: Monitor
) -> dict[str, Column]:
    """The columns of one quantity. The user's unit goes before the file's."""
    sizes, option = UNITS[quantity], f"--{quantity}-unit"
    stated = {name: _stated_unit(table, field, quantity) for name, field in fields.items()}
    units = {unit for unit in stated.values() if unit}
    if chosen:
        if others := units - {chosen}:
            monitor.warn(f"{table.label} gives its {quantity} unit as {min(others)}; using {option} {chosen} instead.")
        return {name: Column(field, chosen, sizes[chosen]) for name, field in fields.items()}
    for name, unit in stated.items():
        if unit and unit not in sizes:
            raise InputError(
                f"{table.label}: '{unit}', given for {fields[name]}, is not a known unit of {quantity} "
                f"({', '.join(sizes)}). Correct it, or pass {option}."
            )
    for name, unit in stated.items():
        if not unit and any(sizes[other] != 1 for other in units):
            raise InputError(
                f"{table.label} gives no unit for {fields[name]}, but {' and '.join(sorted(units))} for other columns. "
                f"State it too, or pass {option}."
            )
    return {name: Column(fields[name], unit, sizes[unit] if unit else 1.0) for name, unit in stated.items()}


def _stated_unit(table: Table, name: str, quantity: str) -> str | None:
    field = table.fields[name]
    in_name, beside = unit_name(split_unit(name)[1] or ""), unit_name(field.unit or "")
    if field.unit_is_shared and (in_name or any(beside in UNITS[other] for other in UNITS.keys() - {quantity})):
        beside = ""
    if in_name and beside and in_name != beside:
        return f"{in_name} and also {beside}"
    return in_name or beside or None
