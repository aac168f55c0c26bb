"""Arrays over (θ, s) from files of any kind, with the extent that the file states."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers import hdf5, matlab
from rdsrebin._io.containers.arrays import NPY_MAGIC, ZIP_MAGIC, Stored, numpy_arrays
from rdsrebin._io.containers.nifti import SINOGRAM_INTENT, is_nifti, read_nifti
from rdsrebin._io.containers.text import encoding_of, unpacked_head
from rdsrebin._io.files import read_head
from rdsrebin._io.stated import require_known_version, stated_in_text, stated_radius, stated_z_range
from rdsrebin._io.tables.columns import listing
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_STATEMENTS = ("format", "format_version", "fov_radius_mm", "z_range_mm", "on_bin_centres")


@dataclass(frozen=True)
class SinogramArray:
    """Real numbers shaped (..., θ, s), whose values have not been checked."""

    values: Array
    radius_mm: float | None = None
    z_range_mm: tuple[float, float] | None = None
    on_bin_centres: bool = False


def read_sinogram_array(path: Path, names: Sequence[str], monitor: Monitor) -> SinogramArray:
    """The array of a `.npy`, `.npz`, HDF5, MATLAB, NIfTI or text file. Of several, the earliest in `names`."""
    head = read_head(path)
    if head.startswith((NPY_MAGIC, ZIP_MAGIC)) or matlab.is_matlab(head):
        arrays = matlab.matlab_arrays(path) if matlab.is_matlab(head) else numpy_arrays(path)
        stated = {key.lower(): array.load(str(path)) for key, array in arrays.items() if key.lower() in _STATEMENTS}
        return _with_statements(path, arrays[_chosen(path, arrays, names)].load(str(path)), stated)
    if hdf5.is_hdf5(head):
        return _from_hdf5(path, names)
    if is_nifti(path):
        return _from_nifti(path, monitor)
    if encoding_of(unpacked_head(path)):
        return _from_text(path, monitor)
    raise InputError(
        f"{path} is in no known format for such an array. Save it as .npy, .npz, .mat, HDF5, NIfTI or text."
    )


def sinogram_values(label: str, values: Array) -> Array:
    """The values as float32, if they are real numbers with at least the axes θ and s."""
    if values.dtype.kind not in "fiub" or values.ndim < 2 or not values.size:
        raise InputError(
            f"{label} holds an array of type {values.dtype} and shape {values.shape}. "
            "Give real numbers, with a row for each angle and a column for each bin."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(values, np.float32, order="C")


def _chosen(path: Path, arrays: Mapping[str, Stored], names: Sequence[str]) -> str:
    grids = [key for key, array in arrays.items() if sum(length != 1 for length in array.shape) > 1]
    for name in names:
        if len(matches := [key for key in arrays if key.rpartition("/")[2].lower() == name]) == 1:
            return matches[0]
    if len(grids or arrays) != 1:
        found = f"several arrays ({listing(grids)})" if grids else "no array with the axes θ and s"
        raise InputError(f"{path} holds {found}. Give a file with one such array, or with one called '{names[0]}'.")
    return next(iter(grids or arrays))


def _with_statements(path: Path, values: Array, stated: Mapping[str, Any]) -> SinogramArray:
    require_known_version(path, stated.get("format"), stated.get("format_version"))
    return SinogramArray(
        sinogram_values(str(path), values),
        stated_radius(path, stated.get("fov_radius_mm")),
        stated_z_range(path, stated.get("z_range_mm")),
        np.ravel(stated.get("on_bin_centres", False)).tolist() == [True],
    )


def _from_hdf5(path: Path, names: Sequence[str]) -> SinogramArray:
    with hdf5.open_hdf5(path) as file:
        arrays = {
            item.name: hdf5.describe(item) for group in hdf5.groups(file) for item in hdf5.datasets(group).values()
        }
        dataset = file[key := _chosen(path, arrays, names)]
        stated = {name: hdf5.attribute(name, dataset, dataset.parent, file) for name in _STATEMENTS}
        from_matlab = "MATLAB_class" in dataset.attrs  # version 7.3, which stores its axes in reverse
        if from_matlab:
            variables = {name.lower(): item for name, item in hdf5.datasets(dataset.parent).items()}
            stated |= {name: variables[name][()] for name in _STATEMENTS[2:] if name in variables}
    values = arrays[key].load(str(path))
    return _with_statements(path, values.T if from_matlab else values, stated)


def _from_nifti(path: Path, monitor: Monitor) -> SinogramArray:
    values, header = read_nifti(path)
    if header["intent_name"].item().decode("latin-1") != SINOGRAM_INTENT or values.ndim < 3:
        while values.ndim > 2 and values.shape[-1] == 1:
            values = values[..., 0]
        monitor.notice(
            f"{path} has shape {values.shape}; taking its last two axes as θ and s, and ignoring its affine."
        )
        return _with_statements(path, values, {})
    (bins, _, slices), affine = values.shape[:3], header.get_sform()
    z_range = affine[2, 3] + affine[2, 2] * np.array([-0.5, slices - 0.5]) if slices > 1 else None
    radius = float(f"{affine[0, 0] * bins / 2:.6g}")  # the header holds float32
    return _with_statements(path, values.T, {"fov_radius_mm": radius, "z_range_mm": z_range})


def _from_text(path: Path, monitor: Monitor) -> SinogramArray:
    from rdsrebin._io.tables.text import TextFile

    file, lost = TextFile(path, Monitor()), Counter[str]()
    names = list(file.table.fields)
    pieces = [np.stack([piece[name] for name in names], axis=1) for piece in file.table.read(names, lost)]
    if lost or not pieces:
        raise InputError(f"{path} ends in an incomplete row. It may have been cut short; copy or write it again.")
    values = np.concatenate(pieces)
    if len(values) > 2 and any(np.array_equal(values[:, 0], np.arange(len(values)) + first) for first in (0, 1)):
        monitor.notice(f"The first column of {path} numbers the rows, so it is left out.")
        values = values[:, 1:]
    return _with_statements(path, values, {"fov_radius_mm": stated_in_text(file.preamble, "fov_radius_mm")})
