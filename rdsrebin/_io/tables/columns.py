"""Which column of a table is which, and in what unit."""

from dataclasses import dataclass, replace
from itertools import product

from rdsrebin._errors import InputError
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.tables.names import (
    DETECTORS,
    ENDPOINTS,
    LABELS,
    LAYERS,
    LINES,
    NUMBERS,
    QUANTITIES,
    ColumnChoice,
    joined_unit,
    split_unit,
    standard_name,
)
from rdsrebin._io.tables.order import WIDTHS, usual_order
from rdsrebin._io.tables.plausible import unlike_tof
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._io.units import UNITS, unit_name
from rdsrebin._monitor import Monitor

MARKS = ("random", "scattered")
"""The columns by which a simulation marks events. Only `--trues-only` reads them."""
_OPTIONAL = ("time", "delayed", "weight", "ring_difference")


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
    identified, rivals = _identified(table, choice, monitor)
    fields = _complete(table, identified, any(name in NUMBERS for name in (*choice.renamed, *choice.order)))
    for name, field in rivals.items():
        both = f"{table.label} has both '{identified[name]}' and '{field}'"
        if name in fields:
            raise InputError(f"{both}. Choose one, such as --columns {name}={field}.")
        if name == "tof" and options.tof:
            monitor.warn(f"{both}. The first is used; --columns tof={field} takes the other.")
    tof = _tof_column(table, identified["tof"], fields, monitor) if options.tof and "tof" in identified else {}
    known = (*fields.values(), identified.get("tof"))
    if unused := [name for name in table.fields if name not in known and name.casefold() not in MARKS]:
        monitor.notice(f"{table.label}: not using {listing(unused)}.")
    lengths = {field: table.fields[field].length for field in fields.values()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{field} has {length:,}" for field, length in lengths.items())
        raise InputError(f"{table.label} has columns of unequal length: {found}. Write one row for each event.")
    columns = {name: Column(field) for name, field in fields.items()}
    for quantity in UNITS:
        alike = {name: field for name, field in fields.items() if QUANTITIES[name] == quantity}
        columns |= _with_units(table, alike, quantity, getattr(options, f"{quantity}_unit"), monitor)
    if "theta" in columns and split_unit(fields["theta"])[0].casefold() == "sinogramtheta":
        monitor.notice(f"{table.label}: GATE's sinogramTheta turns the other way from theta, so it is negated.")
        columns["theta"] = replace(columns["theta"], scale=-columns["theta"].scale)
    return columns | tof


def listing(names: list[str]) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(name[:40] for name in names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def chosen_fields(table: Table, choice: ColumnChoice) -> dict[str, str]:
    """The field of each event column that the user has named."""
    if choice.order:
        return {name: field for name, field in zip(choice.order, _ordered(table, choice), strict=True) if name}
    return {name: _field_called(table, theirs) for name, theirs in choice.renamed.items()}


def _ordered(table: Table, choice: ColumnChoice) -> list[str]:
    """The fields that the user's list of columns refers to."""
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
    return given


def _identified(table: Table, choice: ColumnChoice, monitor: Monitor) -> tuple[dict[str, str], dict[str, str]]:
    """The field of each event column that the user, a name or the usual order points to, and any second such field."""
    fields = chosen_fields(table, choice)
    given = _ordered(table, choice) if choice.order else list(fields.values())
    chosen, rivals = set(fields), {}
    others = [field for field in table.fields if field not in given]
    for field in others:
        if (name := standard_name(field)) and name not in chosen and fields.setdefault(name, field) != field:
            rivals[name] = field
    for field, quantity in product(others, UNITS):
        stem, unit = joined_unit(field, quantity)
        if unit and (name := standard_name(stem)) and QUANTITIES[name] == quantity:
            fields.setdefault(name, field)
    numbered = _crystal_columns(fields) and (len(table.unnamed) not in WIDTHS or not chosen.isdisjoint(NUMBERS))
    if table.unnamed and not (choice.order or numbered) and fields.keys().isdisjoint(ENDPOINTS + LINES):
        fields |= zip(usual_order(table, monitor), table.unnamed, strict=True)
    return fields, rivals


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


def _crystal_columns(fields: dict[str, str]) -> dict[str, str]:
    """`DETECTORS`, or `LABELS` and any `LAYERS`, if whole. Beside a ring, det and crystal both count round the ring."""
    kinds = [word for word in ("crystal", "det") if word + "1" in fields and word + "2" in fields]
    if kinds and "ring1" in fields and "ring2" in fields:
        places = {"crystal" + end: fields[kinds[0] + end] for end in "12"}
        layers = LAYERS if all(name in fields for name in LAYERS) else ()
        return {name: places.get(name) or fields[name] for name in (*LABELS, *layers)}
    if kinds and fields.keys().isdisjoint(("ring1", "ring2")):
        return {"det" + end: fields[kinds[-1] + end] for end in "12"}
    return {}


def _complete(table: Table, fields: dict[str, str], crystals_first: bool) -> dict[str, str]:
    """Endpoints if they are whole, else (θ, s), else crystal numbers; and the optional columns."""
    ends = ENDPOINTS + (("z1", "z2") if "z1" in fields or "z2" in fields else ())
    crystals = _crystal_columns(fields)
    for needed, extra in () if crystals and crystals_first else ((ends, ()), (LINES, ("z",))):
        if all(name in fields for name in needed):
            return {name: fields[name] for name in (*needed, *extra, *_OPTIONAL) if name in fields}
    if crystals:
        return crystals | {name: fields[name] for name in _OPTIONAL if name in fields and name != "ring_difference"}
    begun = next((needed for needed in (ends, LINES, LABELS, DETECTORS) if not fields.keys().isdisjoint(needed)), None)
    missing = [name for name in begun or ENDPOINTS if name not in fields]
    lack = f"no column {', '.join(missing)}" if begun else "neither x1, y1, x2, y2 nor theta, s"
    raise InputError(
        f"{table.label} has {lack}; it holds {listing(list(table.fields)) or 'no columns'}. "
        f"If the names are your own, map them: --columns {','.join(f'{name}=NAME' for name in missing)}."
        + (" For crystal numbers, map det1 and det2, and pass --scanner." if not begun else "")
    )


def _tof_column(table: Table, field: str, others: dict[str, str], monitor: Monitor) -> dict[str, Column]:
    """The column of TOF, or a warning if it cannot be one. The events are of use without it, so nothing is refused."""
    shared = table.fields[field].unit_is_shared
    bare = replace(table, fields={field: Field()}) if shared else table
    unit, sizes = _stated_unit(bare, field, "time"), UNITS["time"]
    if "theta" in others:
        fault = "its sign refers to the two ends, which theta and s do not give"
    elif unit and unit not in sizes:
        fault = f"its unit is '{unit}'. Give the arrival at end 1 less that at end 2, in ps"
    elif table.fields[field].length != table.fields[next(iter(others.values()))].length:
        fault = "it does not have one value for each event"
    elif not (fault := unlike_tof(table, field, bool(unit))):
        return {"tof": Column(field, unit, sizes[unit or "ps"] / sizes["ps"])}
    monitor.warn(f"{table.label}: {field} is not used as time of flight: {fault}. --tof off silences this.")
    return {}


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
    beside = unit_name(field.unit or "")
    in_name = unit_name(split_unit(name)[1] or joined_unit(name, quantity)[1] or "")
    if not (in_name or beside) and quantity == "time" and name.rstrip("12") == "GlobalTime":
        return "ns"  # GATE 10's, in whichever container
    if field.unit_is_shared and (in_name or any(beside in UNITS[other] for other in UNITS.keys() - {quantity})):
        beside = ""
    if in_name and beside and in_name != beside:
        return f"{in_name} and also {beside}"
    return in_name or beside or None
