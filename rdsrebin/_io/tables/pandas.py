"""The HDF5 layout that pandas calls "table": one compound dataset whose members are blocks of columns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from rdsrebin._io.containers.hdf5 import datasets, describe, groups, open_hdf5
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._pet.events.source import CHUNK_EVENTS
from rdsrebin._types import Array


def frames(path: Path) -> dict[str, Table]:
    """Each data frame by its key."""
    with open_hdf5(path) as file:
        found = {group.name.lstrip("/"): datasets(group).get("table") for group in groups(file)}
        return {key: _table(path, data) for key, data in found.items() if data is not None and data.dtype.names}


def _table(path: Path, dataset: Array) -> Table:
    stored = describe(dataset)
    places = {
        name: (member, position)
        for member in dataset.dtype.names
        for position, name in enumerate(_names(dataset.attrs.get(f"{member}_kind")) or [member])
    }

    def read(names: Sequence[str], _: Counter[str]) -> Iterator[dict[str, Array]]:
        for block in stored.blocks(0, CHUNK_EVENTS):
            yield {name: block[places[name][0]].reshape(len(block), -1)[:, places[name][1]] for name in names}

    return Table(str(path), dict.fromkeys(places, Field(stored.shape[0])), read)


def _names(attribute: object) -> list[str]:
    """The strings of a pickled list. They are picked out of its opcodes; nothing is unpickled."""
    import pickletools

    if not isinstance(attribute, bytes) or not attribute.startswith((b"(l", b"\x80")):
        return []
    return [value for _, value, _ in pickletools.genops(bytes(attribute)) if isinstance(value, str)]
