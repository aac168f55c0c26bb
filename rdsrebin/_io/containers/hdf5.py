"""Reading HDF5 files: with no lock and no write access, and straight from the disk where the layout allows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.arrays import Stored, from_bytes, sliced_blocks
from rdsrebin._io.files import reading
from rdsrebin._io.memory import require_memory
from rdsrebin._types import Array

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    """Whether a file that begins with `head` is HDF5. A user block, such as MATLAB's, may come first."""
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, *(512 << power for power in range(7))))


def read_only(path: Path) -> h5py.File:
    """The open file, for which no lock is taken and no write access is needed."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open with locks, and HDF5 wants both handles alike


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """The file, read-only. Whatever goes wrong inside the block is blamed on it."""
    with reading(path, "HDF5"), read_only(path) as file:
        yield file


def groups(file: h5py.File) -> list[h5py.Group]:
    """The root and every group below it."""
    found = [file["/"]]
    file.visititems(lambda _, item: found.append(item) if isinstance(item, h5py.Group) else None)
    return found


def datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """The datasets of one group, linked ones too."""
    return {name: item for name, item in group.items() if isinstance(item, h5py.Dataset) and item.shape is not None}


def attribute(name: str, *holders: Any) -> Any:
    """The attribute of this name, in any letter case, of the first holder that has one; else None."""
    for holder in holders:
        for key in holder.attrs:
            if isinstance(key, str) and key.lower() == name:
                return holder.attrs[key]
    return None


def texts(value: Any) -> tuple[str, ...]:
    """The words of an attribute or a small dataset, be it bytes, text, an array of either or a list with commas."""
    items = [] if value is None or isinstance(value, h5py.Empty) else np.ravel(value).tolist()
    words = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)
    return tuple(part.strip("\0 ") for word in words for part in word.split(","))


def describe(dataset: h5py.Dataset) -> Stored:
    """A dataset as an array that can be read after its file is closed."""
    path, shape, dtype = Path(dataset.file.filename), dataset.shape or (1,), dataset.dtype
    units = texts(attribute("units", dataset)) or texts(attribute("unit", dataset))
    if _lies_plainly(dataset):
        array = from_bytes(path, partial(path.open, "rb"), dataset.id.get_offset(), shape, dtype)
    else:
        array = Stored(shape, dtype, partial(_library_blocks, path, dataset.name))
    return replace(array, units=units, names=texts(attribute("columns", dataset)))


def _lies_plainly(dataset: h5py.Dataset) -> bool:
    """Whether the file holds the very bytes of the NumPy array, in one run."""
    return (
        dataset.id.get_storage_size() > 0
        and dataset.id.get_offset() is not None
        and not dataset.dtype.hasobject
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
    )


def _library_blocks(path: Path, name: str, axis: int, step: int) -> Iterator[Array]:
    with open_hdf5(path) as file:
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(10007, _cache_bytes(path, file[name], axis), 1.0)
        dataset = h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access), readonly=True)
        yield from sliced_blocks(dataset if dataset.shape else np.atleast_1d(dataset[()]), axis, step)


def _cache_bytes(path: Path, dataset: h5py.Dataset, axis: int) -> int:
    """Room for the packed chunks that one cut across `axis` meets, so that each is unpacked once however large it is.

    Refuses a dataset that cannot be read.
    """
    label, creation = f"{path}: the dataset {dataset.name}", dataset.id.get_create_plist()
    if dataset.size and not (dataset.id.get_storage_size() or dataset.is_virtual or dataset.external):
        raise InputError(f"{label} was created but never filled. Write the file again.")
    for code, _, _, name in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{label} is compressed with the filter '{name.decode(errors='replace') or code}', which is not "
                "installed. Point HDF5_PLUGIN_PATH to it, or save the file with gzip compression."
            )
    if not creation.get_nfilters():
        return 0
    across = [-(-length // side) * side for length, side in zip(dataset.shape, dataset.chunks, strict=True)]
    across[axis] = dataset.chunks[axis]
    size = math.prod(across) * dataset.dtype.itemsize
    require_memory(2 * size, label, "Save it in smaller chunks.")
    return 2 * size
