"""Reconstructs a sinogram that is on disk: a result of a fit, or an Interfile sinogram."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.bids import read_metadata
from rdsrebin._io.containers.interfile import is_interfile
from rdsrebin._io.containers.interfile_sinogram import InterfileSinogram, read_sinogram
from rdsrebin._io.containers.nifti import NiftiWriter
from rdsrebin._io.files import read_head, replacing
from rdsrebin._io.results import names
from rdsrebin._io.results.stored import StoredResult, open_result
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pipeline.derived import derive, derived_settings
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.grid import require_room
from rdsrebin._pipeline.steps.images import (
    Views,
    add_image,
    check_image_settings,
    image_units,
    place_image,
    reconstruct,
)
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings, make_settings
from rdsrebin._settings.rules import check, idle_options
from rdsrebin._settings.schema import DEFAULTS, flag_of

_OF_A_METHOD = ("filter", "cutoff", "tv_weight")
_OF_A_STUDY = ("nuclide", "half_life", "calibration", "metadata")


def reconstruct_file(path: Path, given: Mapping[str, Any], monitor: Monitor) -> tuple[Path, dict[str, Any] | None]:
    """What was written: a result folder and its summary, or only an image."""
    if not path.is_dir() and is_interfile(read_head(path)):
        return _from_interfile(path, given, monitor), None
    with open_result(path) as stored:
        settings = _settings_for(stored, given)
        grid = stored.study.grid
        _check(settings, grid, monitor)
        check_image_settings(settings, stored.study.time_span_s is not None)
        read_metadata(settings.metadata)
        study = replace(stored.study, image_units=image_units(settings, grid))
        summary = derive(stored, settings, study, _with_images(stored, study, settings, monitor), monitor)
    return names.folder_of(settings), summary


def _settings_for(stored: StoredResult, given: Mapping[str, Any]) -> Settings:
    """Those of the result, less the ones that `given` makes obsolete."""
    before = stored.settings
    method = given.get("recon") or ("tv" if before.recon == "tv" else "fbp")
    obsolete = [name for name in _OF_A_METHOD if method != before.recon]
    if given.keys() & {"nuclide", "half_life"}:
        obsolete += ["nuclide", "half_life"]
    own = {"recon": method, "out": given.get("out") or stored.path.parent}
    settings = derived_settings(stored, {name: getattr(DEFAULTS, name) for name in obsolete} | dict(given) | own)
    check(settings)
    return settings


def _check(settings: Settings, grid: SinogramGrid, monitor: Monitor) -> None:
    require_room(settings, grid.slices, grid.angles, grid.bins)
    for sentence in idle_options(Settings(**{name: getattr(settings, name) for name in ("recon", *_OF_A_METHOD)})):
        monitor.warn(sentence)


def _with_images(stored: StoredResult, study: Study, settings: Settings, monitor: Monitor) -> Iterator[FrameFit]:
    backend = backend_for(settings, study.grid, monitor)
    for frame, fit in enumerate(stored.frames()):
        monitor.progress("reconstructing", frame, stored.frame_count)
        details = {key: value for key, value in fit.details.items() if key != "tv_weight"}
        with monitor.timed("recon"), backend.exclusive():
            fit = add_image(replace(fit, details=details), study, frame, settings, backend, monitor, None)
        yield fit


def _from_interfile(path: Path, given: Mapping[str, Any], monitor: Monitor) -> Path:
    if needless := [flag_of(name) for name in _OF_A_STUDY if given.get(name)]:
        raise InputError(f"{path}: {needless[0]} applies only to a result of `rdsrebin fit`. Leave it out.")
    settings = make_settings({**given, "recon": given.get("recon") or "fbp"})
    out = settings.out or Path(f"{path.stem}_recon")
    target = out if out.name.endswith((".nii", ".nii.gz")) else out / names.IMAGE
    if target.name == names.IMAGE and (target.parent / names.SINOGRAM).exists():
        raise InputError(f"{target.parent} holds the result of a fit, whose image this is not. Choose another --out.")
    sinogram = read_sinogram(path, monitor)
    grid, frames = _centred(path, sinogram)
    _check(settings, grid, monitor)
    backend = backend_for(settings, grid, monitor)
    units = f"sinogram units/mm^{3 if grid.slices > 1 else 2}"
    with (
        replacing(target, settings.overwrite) as temporary,
        NiftiWriter(temporary, len(frames) if len(frames) > 1 else None, units) as writer,
        backend.exclusive(),
    ):
        for done, values in enumerate(frames):
            monitor.progress("reconstructing", done, len(frames))
            views = Views(grid, values, first_angle=float(sinogram.theta[0]))
            events, _ = reconstruct(backend, views, settings, monitor)
            writer.add(place_image(events, grid, sinogram.patient_position))
    return target


def _centred(path: Path, sinogram: InterfileSinogram) -> tuple[SinogramGrid, np.ndarray]:
    """The grid and the frames, with an empty bin added where the bins lie lopsided around s = 0."""
    _, slices, angles, bins = sinogram.values.shape
    if min(angles, bins) < 2:
        raise InputError(f"{path} has {angles} views of {bins} bins, too few for an image. Check the header.")
    extra = 1 - bins % 2
    half_z, width = slices * sinogram.slice_thickness_mm / 2, float(sinogram.s[1] - sinogram.s[0])
    grid = SinogramGrid(angles, bins + extra, (bins + extra) * width / 2, slices, (-half_z, half_z))
    return grid, np.pad(sinogram.values, [(0, 0), (0, 0), (0, 0), (0, extra)])
