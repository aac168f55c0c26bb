"""Writes a result that is made from a stored one instead of from events."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rdsrebin._io.results import names
from rdsrebin._io.results.folder import claim
from rdsrebin._io.results.status import read_summary, status_of
from rdsrebin._io.results.stored import StoredResult
from rdsrebin._io.results.writer import Origin, require_space, write_result
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.output import allowed
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings
from rdsrebin._settings.dump import absolute
from rdsrebin._settings.schema import DEFAULTS


def derived_settings(stored: StoredResult, given: Mapping[str, Any]) -> Settings:
    """The settings of a stored result with `given` laid over them. How that run was carried out is not inherited."""
    afresh = {name: getattr(DEFAULTS, name) for name in ("out", "overwrite", "quiet", "threads", "device", "report")}
    afresh["bootstrap"] = None  # Its replicates cannot be made without the events.
    return replace(stored.settings, **{**afresh, **given})


def derive(
    stored: StoredResult, settings: Settings, study: Study, fits: Iterable[FrameFit], monitor: Monitor
) -> dict[str, Any]:
    """Write `fits` as a whole result in `settings.out`, and return its summary.

    The folder is checked before the first fit is asked for. It may be that of `stored`, which without
    `settings.overwrite` can only gain an image.
    """
    started, folder, source = time.perf_counter(), names.folder_of(settings), stored.path.parent
    before = read_summary(source)
    for warning in before.get("warnings", ()):
        monitor.warn(warning)
    if stored.settings.bootstrap:
        lost = "The standard deviations" if study.grid != stored.study.grid else "The image's standard deviations"
        monitor.notice(f"{lost} need the events, so they are left out. `rdsrebin fit --bootstrap` gives them.")
    same_grid = study.grid == stored.study.grid
    same_sinogram = same_grid and folder.resolve() == source.resolve()
    with claim(folder) as output:
        status = status_of(folder, settings)
        if status.summary and not status.foreign:
            loses_nothing = same_sinogram and names.IMAGE not in status.files
            reason = "holds an image" if same_sinogram else "holds a result"
            status = replace(status, state="missing" if loses_nothing else "different", reason=reason)
        allowed(folder, settings, status)
        require_space(folder, settings, study.grid, stored.frame_count)
        parent = before.get("derived_from") if same_sinogram else str(absolute(source))
        origin = Origin(
            started, before.get("inputs", []), stored.fitted_grid, parent, stored.report_data if same_grid else None
        )
        summary = write_result(output.staging, settings, study, fits, origin, monitor)
        output.commit(status.files)
    return summary
