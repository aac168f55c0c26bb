"""`rebin`: the `fit` command as a function."""

import logging
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._io.results import names
from rdsrebin._io.results.stored import open_result
from rdsrebin._io.results.summary import frame_facts, summarise, warn_of_uneven_frames
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.output import Outcome
from rdsrebin._pipeline.run import prepare, run
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings, from_keywords, make_settings
from rdsrebin._settings.rules import require_events
from rdsrebin._types import Array

_IMAGE_FILES = {"image": names.IMAGE, "image_sd": names.IMAGE_SD, "image_replicates": names.REPLICATES}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `rebin` returns. The frame axis exists only with `frames`, and the z axis only with several slices."""

    __module__ = "rdsrebin"

    sinogram: Array
    """Expected events in each bin for a scanner of sensitivity 1, shaped (frame, z, θ, s)."""
    theta: Array
    """Bin centres in radians."""
    s: Array
    """Bin centres in mm."""
    z: Array
    """Slice centres in mm."""
    sensitivity: Array
    """The mean over each bin, attenuation included, shaped (z, θ, s)."""
    unmeasured: Array
    """True where the sensitivity is zero."""
    summary: dict[str, Any]
    """As in summary.json."""
    image: Array | None = None
    """With a reconstruction: shaped (x, y, z, frame), with z even for one slice."""
    affine: Array | None = None
    """The 4 × 4 map from the image's indices to mm."""
    folder: Path | None = None
    """Where the result was written, if anywhere."""
    sinogram_sd: Array | None = None
    image_sd: Array | None = None
    """With `bootstrap`: standard deviations, shaped like the sinogram and the image."""
    image_replicates: Array | None = None
    """With `bootstrap`: shaped like the image, with a last axis for the replicates."""

    def __repr__(self) -> str:
        image = None if self.image is None else self.image.shape
        return f"<rdsrebin.Result: sinogram {self.sinogram.shape}, image {image}, folder {self.folder}>"


class _Notices(Monitor):
    def show_notice(self, text: str) -> None:
        logging.getLogger("rdsrebin").info(text)


def rebin(events: Any = None, **options: Any) -> Result:
    """Rebin one acquisition.

    Args:
        events: A file or a list of files; or an array, a mapping of columns or a data frame, laid out as in a file.
        **options: Those of `rdsrebin fit`, with _ for -, and `lam` for `--lambda`. `sensitivity` may be an array.
            Files are written only if `out` is given.

    Raises:
        InputError: For bad input, with the cause and the remedy. Doubtful input gives a `UserWarning`.
    """
    settings = make_settings(from_keywords(options if events is None else {"events": events, **options}))
    require_events(settings)
    monitor = _Notices()
    result = _from_folder(run(settings, monitor)) if settings.out else _in_memory(settings, monitor)
    for text in result.summary["warnings"]:
        warnings.warn(text, stacklevel=2)
    return result


def _in_memory(settings: Settings, monitor: Monitor) -> Result:
    started = time.perf_counter()
    study, fits = fit_study(settings, prepare(settings, monitor), monitor)
    facts, arrays, affine = [], defaultdict[str, list[Array]](list), None
    for fit in fits:
        facts.append(frame_facts(fit))
        _collect(arrays, fit)
        affine = fit.image.affine if fit.image else None
    warn_of_uneven_frames(facts, monitor)
    return _result(study, arrays, summary=summarise(settings, study, facts, monitor, started), affine=affine)


def _from_folder(outcome: Outcome) -> Result:
    pictures, arrays = dict[str, Any](), defaultdict[str, list[Array]](list)
    for field, name in _IMAGE_FILES.items():
        if name in outcome.summary["files"]:
            import nibabel

            nifti: Any = nibabel.load(outcome.folder / name)
            pictures |= {field: nifti.get_fdata(dtype=np.float32), "affine": nifti.affine}
    if "image_replicates" in pictures:
        pictures["image_replicates"] = pictures["image_replicates"].reshape(*pictures["image"].shape, -1)
    with open_result(outcome.folder) as stored:
        for fit in stored.frames():
            _collect(arrays, fit)
        return _result(stored.study, arrays, summary=outcome.summary, folder=outcome.folder, **pictures)


def _collect(arrays: dict[str, list[Array]], fit: FrameFit) -> None:
    """Append what a frame has, by the fields of `Result`."""
    own: dict[str, Any] = {"sinogram": fit.sinogram, "image": fit.image and np.atleast_3d(fit.image.values)}
    if spread := fit.deviation:
        own |= {"sinogram_sd": spread.sinogram, "image_sd": spread.image}
        own["image_replicates"] = None if spread.replicates is None else np.moveaxis(spread.replicates, 0, -1)
    for field, values in own.items():
        if values is not None:
            arrays[field].append(values)


def _result(study: Study, arrays: dict[str, list[Array]], **others: Any) -> Result:
    for field, frames in arrays.items():
        others[field] = np.stack(frames, 3 if field in _IMAGE_FILES else 0) if study.frames else np.array(frames[0])
    grid = study.grid
    return Result(
        theta=grid.theta, s=grid.s, z=grid.z, sensitivity=study.sensitivity, unmeasured=study.unmeasured, **others
    )
