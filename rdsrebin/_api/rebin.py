"""`rebin`: the `fit` command as a function."""

import logging
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._io.results import names
from rdsrebin._io.results.stored import open_result
from rdsrebin._io.results.summary import frame_facts, summarise
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.output import Outcome
from rdsrebin._pipeline.run import prepare, run
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._rebin.results import Study
from rdsrebin._settings import Settings, from_keywords, make_settings
from rdsrebin._settings.rules import require_events
from rdsrebin._types import Array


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

    def __repr__(self) -> str:
        image = None if self.image is None else self.image.shape
        return f"<rdsrebin.Result: sinogram {self.sinogram.shape}, image {image}, folder {self.folder}>"


class _Notices(Monitor):
    def notice(self, text: str) -> None:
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
    facts, sinograms, images = [], [], []
    for fit in fits:
        facts.append(frame_facts(fit))
        sinograms.append(fit.sinogram)
        images += [fit.image] if fit.image else []
    picture = {}
    if images:
        values = np.stack([np.atleast_3d(image.values) for image in images], -1)
        picture = {"image": values if study.frames else values[..., 0], "affine": images[0].affine}
    return _result(study, sinograms, summary=summarise(settings, study, facts, monitor, started), **picture)


def _from_folder(outcome: Outcome) -> Result:
    picture = {}
    if names.IMAGE in outcome.summary["files"]:
        import nibabel

        nifti: Any = nibabel.load(outcome.folder / names.IMAGE)
        picture = {"image": nifti.get_fdata(dtype=np.float32), "affine": nifti.affine}
    with open_result(outcome.folder) as stored:
        sinograms = (fit.sinogram for fit in stored.frames())
        return _result(stored.study, sinograms, summary=outcome.summary, folder=outcome.folder, **picture)


def _result(study: Study, sinograms: Iterable[Array], **others: Any) -> Result:
    grid, stack = study.grid, np.stack(list(sinograms))
    sinogram = stack if study.frames else stack[0]
    return Result(sinogram, grid.theta, grid.s, grid.z, study.sensitivity, study.unmeasured, **others)
