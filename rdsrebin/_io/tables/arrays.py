"""A set of named arrays as one table: vectors, compound tables, matrices and stacks of endpoints."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import Stored
from rdsrebin._io.tables.columns import listing
from rdsrebin._io.tables.names import ColumnChoice
from rdsrebin._io.tables.order import WIDTHS
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import chunk_length
from rdsrebin._types import Array

_MOST_COLUMNS = 256


@dataclass(frozen=True)
class _Place:
    """Where a column lies in an array."""

    array: str
    axis: int
    """The axis along which the events run."""
    index: tuple[int, ...]
    """Its position on the other axes."""
    member: str | None
    field: Field

    def take(self, block: Array) -> Array:
        values = block[self.member] if self.member else block
        return values[(*self.index[: self.axis], slice(None), *self.index[self.axis :])]


def likeness(arrays: Mapping[str, Stored], choice: ColumnChoice) -> int:
    """3 if the arrays name coordinates of events, 2 if one has the shape of events, 1 if they name crystals, or 0."""
    names = [name for key, array in arrays.items() for name in _named_places(key, array)]
    if any(map(choice.places_lines, names)):
        return 3
    if any(_event_axes(array, choice) for array in arrays.values()):
        return 2
    return int(any(map(choice.numbers_crystals, names)))


def table_of(label: str, arrays: Mapping[str, Stored], choice: ColumnChoice, monitor: Monitor) -> Table:
    """The named columns of the arrays and, unless these place the events, the columns of the one bare matrix."""
    places: dict[str, _Place] = {}
    for key, array in arrays.items():
        for name, place in _named_places(key, array).items():
            if name in places and choice.places_lines(name):
                raise _several(label, [places[name].array, key])
            places.setdefault(name, place)
    if not any(map(choice.places_lines, places)):
        bare = [key for key, array in arrays.items() if len(array.shape) > 1 and not array.dtype.names]
        if any(map(choice.numbers_crystals, places)):
            lengths = {place.field.length for name, place in places.items() if choice.numbers_crystals(name)}
            bare = [key for key in bare if lengths & set(arrays[key].shape) and not _named_places(key, arrays[key])]
        likely = [key for key in bare if _event_axes(arrays[key], choice)]
        if len(likely) > 1:
            raise _several(label, likely)
        if likely or (len(bare) == 1 and not _named_places(bare[0], arrays[bare[0]])):
            key = (likely or bare)[0]
            axis = _event_axis(label, arrays[key], choice, monitor)
            names = [str(k + 1) for k in range(_width(arrays[key], axis))]
            others = {name: place for name, place in places.items() if place.array != key}
            places = _matrix_places(key, arrays[key], axis, names) | others

    def read(names: Sequence[str], _: Counter[str]) -> Iterator[dict[str, Array]]:
        axes = {places[name].array: places[name].axis for name in names}
        event_bytes = sum(_width(arrays[key], axis) * arrays[key].dtype.itemsize for key, axis in axes.items())
        streams = [arrays[key].blocks(axis, chunk_length(event_bytes)) for key, axis in axes.items()]
        for pieces in zip(*streams, strict=True):
            blocks = dict(zip(axes, pieces, strict=True))
            yield {name: places[name].take(blocks[places[name].array]) for name in names}

    fields = {name: place.field for name, place in places.items()}
    return Table(label, fields, read, order_is_arbitrary=len({place.array for place in places.values()}) > 1)


def chosen_array(label: str, arrays: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Just the array that `--group` names."""
    if name not in arrays:
        raise InputError(f"{label} holds no '{name}'. For --group, choose from {listing(list(arrays))}.")
    return {name: arrays[name]}


def _several(label: str, keys: list[str]) -> InputError:
    return InputError(f"{label} holds several sets of events: {listing(keys)}. Choose one with --group.")


def _width(array: Stored, axis: int) -> int:
    return math.prod(array.shape[:axis] + array.shape[axis + 1 :])


def _named_places(key: str, array: Stored) -> dict[str, _Place]:
    """The columns of an array that have names: a vector's own, a compound table's members, or a matrix's."""
    if len(array.shape) == 2 and len(array.names) in array.shape:
        return _matrix_places(key, array, int(array.shape[1] != len(array.names)), array.names)
    axis = next((axis for axis, length in enumerate(array.shape) if length != 1), 0)
    if _width(array, axis) != 1:
        return {}
    index = (0,) * (len(array.shape) - 1)
    if not array.dtype.names:
        return {key: _Place(key, axis, index, None, Field(array.shape[axis], ",".join(array.units) or None))}
    members = zip(array.dtype.names, _fields(array, axis, len(array.dtype.names)), strict=True)
    return {name: _Place(key, axis, index, name, field) for name, field in members if not array.dtype[name].shape}


def _matrix_places(key: str, array: Stored, axis: int, names: Sequence[str]) -> dict[str, _Place]:
    indices = np.ndindex(array.shape[:axis] + array.shape[axis + 1 :])
    columns = zip(names, indices, _fields(array, axis, len(names)), strict=True)
    return {name: _Place(key, axis, index, None, field) for name, index, field in columns}


def _fields(array: Stored, axis: int, count: int) -> list[Field]:
    if len(array.units) == count:
        return [Field(array.shape[axis], unit) for unit in array.units]
    return [Field(array.shape[axis], ",".join(array.units) or None, unit_is_shared=True)] * count


def _event_axes(array: Stored, choice: ColumnChoice) -> list[int]:
    """The axes along which a bare array could hold endpoints, or the columns that the user lists."""
    shape, widths = array.shape, (len(choice.order),) if choice.order else WIDTHS
    if array.dtype.names or len(shape) not in (2, 3):
        return []
    return [axis for axis in (0, 1) if _width(array, axis) in widths and (len(shape) == 2 or shape[1 - axis] == 2)]


def _event_axis(label: str, array: Stored, choice: ColumnChoice, monitor: Monitor) -> int:
    shape, axes = array.shape, _event_axes(array, choice)
    if len(axes) == 2 and shape[0] != shape[1]:
        raise InputError(
            f"{label} has shape {shape}, so its events could be the rows or the columns. Say what one event holds: "
            "--columns x1,y1,x2,y2 or --columns x1,y1,z1,x2,y2,z2."
        )
    if len(axes) == 2:
        monitor.warn(f"{label} has shape {shape}, so its events could lie along either axis. Taking the first.")
    if axes:
        return axes[0]
    if len(shape) == 2 and 0 < min(shape) <= _MOST_COLUMNS:
        return int(shape[1] > shape[0])
    raise InputError(
        f"{label} holds {'no events' if not array.size else 'no list of events'}: its array has shape {shape}. "
        "Save N × 4, N × 6, their transpose, or (N, 2, d) or (2, N, d) with d = 2 or 3."
    )
