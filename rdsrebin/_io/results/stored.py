"""sinogram.h5: written a frame at a time, and read back as the objects that it was written from."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._io.containers.hdf5 import is_hdf5, read_only
from rdsrebin._io.containers.hdf5_output import create_hdf5
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.results import names, records
from rdsrebin._io.results.report_data import ReportData
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings, from_keywords
from rdsrebin._settings.dump import as_plain
from rdsrebin._types import Array
from rdsrebin._version import __version__

_CONVENTION = (
    "A line is x cos(theta) + y sin(theta) = s in the event file's frame; theta, s and z are bin centres. "
    "Row 0 also covers the last half step before pi, mirrored in s."
)
_UNITS = {
    "sinogram": "expected events in each bin at sensitivity 1",
    "sinogram_sd": "expected events in each bin at sensitivity 1",
    "scatter": "expected scattered events in each bin",
    "sensitivity": "mean detection chance over each bin",
    "coefficients": "log of events in each knot cell",
    "theta": "rad",
    "s": "mm",
    "z": "mm",
    "frame_start": "s",
    "frame_duration": "s",
}


def to_json(value: Any, **style: Any) -> str:
    """JSON that may hold NumPy's numbers and arrays."""
    return json.dumps(value, default=lambda item: item.tolist(), **style)


class SinogramWriter:
    """Takes the frames of one study in order. `everything` also keeps what a report needs, for frames that travel."""

    def __init__(
        self, file: h5py.File, check: Callable[[], None], study: Study, count: int | None, everything: bool
    ) -> None:
        self._file, self._check, self._study, self._count, self._everything = file, check, study, count, everything
        self._records: list[str] = []
        self._version = 1

    def add(self, fit: FrameFit) -> None:
        shapes = {name: self._put(name, values) for name, values in records.fit_arrays(fit, self._everything).items()}
        self._records.append(to_json(records.fit_record(fit) | {"shapes": shapes}))
        self._version = max(self._version, records.version_for(fit))
        self._check()

    def _put(self, name: str, values: Array) -> tuple[int, ...]:
        """Frames may differ in their knots, so such a dataset is as large as the largest and filled out with NaN."""
        if self._count is None:
            self._file[name] = values
        elif name in ("sinogram", "sinogram_sd", "scatter"):
            self._file.require_dataset(name, (self._count, *values.shape), np.float32)[len(self._records)] = values
        else:
            if name not in self._file:
                chunk = (*[1] * (values.ndim - 1), *values.shape[-2:])
                free = (self._count, *[None] * values.ndim)
                shape = (self._count, *values.shape)
                self._file.create_dataset(name, shape, values.dtype, chunks=chunk, maxshape=free, fillvalue=np.nan)
            stack = self._file[name]
            stack.resize(np.maximum(stack.shape, (0, *values.shape)).tolist())
            stack[(len(self._records), *map(slice, values.shape))] = values
        return values.shape

    def keep(self, report_data: ReportData) -> None:
        for name, values in report_data.items():
            self._file[f"report/{name}"] = values

    def finish(self, settings: Settings, fitted_grid: SinogramGrid) -> None:
        file, study, grid = self._file, self._study, self._study.grid
        file["sensitivity"] = np.asarray(study.sensitivity, np.float32)
        file["unmeasured"] = np.asarray(study.unmeasured, bool)
        file["extrapolated"] = np.asarray(study.extrapolated, bool)
        if study.count_rate is not None:
            file["count_rate"] = np.stack(study.count_rate)
        file["theta"], file["s"], file["z"] = grid.theta, grid.s, grid.z
        if study.frames:
            file["frame_start"], file["frame_duration"] = np.transpose(study.frames)
        file.create_dataset("fits", data=self._records, dtype=h5py.string_dtype())
        for name in _UNITS.keys() & file.keys():
            file[name].attrs["units"] = _UNITS[name]
        file.attrs.update(
            versions.stamp(versions.RESULT, self._version),
            version=__version__,
            units=_UNITS["sinogram"],
            convention=_CONVENTION,
            axes=" ".join(["frame"] * (self._count is not None) + ["z", "theta", "s"][-len(grid.shape) :]),
            fov_radius_mm=grid.radius_mm,
            fitted_grid=to_json(records.grid_record(fitted_grid)),
            study=to_json(records.study_record(study)),
            settings=to_json(as_plain(settings)),
        )


@contextmanager
def write_sinograms(
    path: Path, settings: Settings, study: Study, fitted_grid: SinogramGrid, part_of: int | None = None
) -> Iterator[SinogramWriter]:
    """A writer for all frames of a study or, with `part_of`, for that many of them with everything in their fits."""
    count = part_of or (len(study.frames) if study.frames else None)
    with create_hdf5(path) as (file, check):
        writer = SinogramWriter(file, check, study, count, everything=part_of is not None)
        yield writer
        writer.finish(settings, fitted_grid)


class StoredResult:
    """An open sinogram.h5."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        self.settings = Settings(**from_keywords(json.loads(file.attrs["settings"])))
        """Those of the run that wrote it."""
        self.fitted_grid = records.grid_from(json.loads(file.attrs["fitted_grid"]))
        """The grid that the models were fitted for, which after `resample` is not that of the sinogram."""
        self.study = records.study_from(json.loads(file.attrs["study"]), file)
        self.frame_count = len(file["fits"])
        self.report_data: ReportData = {name: values[()] for name, values in file.get("report", {}).items()}

    def frame(self, index: int) -> FrameFit:
        """One frame. An ordinary result keeps no counts, pilot or image here: those fields are None."""
        with reading(self.path, "a result"):
            record = json.loads(self._file["fits"][index])
            at = (index,) if self._file.attrs["axes"].startswith("frame") else ()
            arrays = {name: self._file[name][(*at, *map(slice, shape))] for name, shape in record["shapes"].items()}
            return records.fit_from(record, arrays)

    def frames(self) -> Iterator[FrameFit]:
        return map(self.frame, range(self.frame_count))


@contextmanager
def open_result(location: Path) -> Iterator[StoredResult]:
    """The result in a folder, or its sinogram.h5. Takes no lock and needs no write access."""
    path = location / names.SINOGRAM if location.is_dir() else location
    remedy = "Give a folder that `rdsrebin fit` wrote."
    if location.is_dir() and not path.exists():
        raise InputError(f"{location} holds no {names.SINOGRAM}. {remedy}")
    if not is_hdf5(read_head(path)):
        raise InputError(f"{path} is not a result. {remedy}")
    with reading(path, "a result"):
        file = read_only(path)
    with file:
        with reading(path, "a result"):
            if file.attrs.get("format") != versions.RESULT:
                raise InputError(f"{path} is not a result. {remedy}")
            versions.require_readable(path, versions.RESULT, file.attrs["format_version"], file.attrs.get("version"))
            stored = StoredResult(path, file)
        yield stored
