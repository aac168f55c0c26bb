"""The trees of a ROOT file as tables, read through uproot."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._io.files import reading
from rdsrebin._io.tables.table import Field, Table
from rdsrebin._pet.events.source import CHUNK_EVENTS
from rdsrebin._types import Array

ROOT_MAGIC = b"root\0"


def trees(path: Path) -> dict[str, Table]:
    """Each tree by name. Of one that was saved several times, only the last cycle is whole."""
    with _opened(path) as file:
        names = file.keys(cycle=False, filter_classname=["TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"])
        fields = {name: dict.fromkeys(file[name].keys(), Field(file[name].num_entries)) for name in names}
    return {
        name: Table(str(path), fields[name], partial(_read, path, name), order_is_arbitrary=True) for name in fields
    }


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import uproot
    except ImportError:
        raise InputError(f"{path} is a ROOT file. To read it: pip install 'rdsrebin[gate]'") from None
    with reading(path, "ROOT"), path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


def _read(path: Path, tree: str, names: Sequence[str], _: Counter[str]) -> Iterator[dict[str, Array]]:
    with _opened(path) as file:
        for piece in file[tree].iterate(filter_name=list(names), step_size=CHUNK_EVENTS, library="np"):
            yield {name: piece[name] for name in names}
