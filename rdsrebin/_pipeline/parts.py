"""Fits some frames of a study in each of several jobs. The job that finishes last gathers them into the result."""

import shutil
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from rdsrebin._io.files import replacing
from rdsrebin._io.results import names
from rdsrebin._io.results.folder import claim
from rdsrebin._io.results.lock import InUseError
from rdsrebin._io.results.parts import PARTS, Part
from rdsrebin._io.results.status import fingerprints, status_of
from rdsrebin._io.results.stored import open_result, to_json, write_sinograms
from rdsrebin._io.results.writer import Origin, write_result
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.output import Outcome, allowed, check_folder, spare_inputs
from rdsrebin._pipeline.run import prepare
from rdsrebin._pipeline.steps.fit import fit_study


def run_part(part: Part, monitor: Monitor) -> Outcome | None:
    """Fit one part unless it is there. Returns the outcome if the whole result then stands, else None."""
    folder = names.folder_of(part.settings)
    if (status := check_folder(folder, part.settings)).state == "current":
        return Outcome(folder, status.summary, up_to_date=True)
    if part.notes() is None:
        _fit(part, status.files, monitor)
    parts = [replace(part, number=number) for number in range(part.count)]
    notes = [found for item in parts if (found := item.notes())]
    if len(notes) == len(parts):
        with suppress(InUseError):  # A job that finished at the same moment is gathering.
            return _gather(parts, notes)
    return None


def _fit(part: Part, old_files: list[str], monitor: Monitor) -> None:
    started, settings = time.perf_counter(), part.settings
    inputs = prepare(settings, monitor)
    spare_inputs(names.folder_of(settings), [*names.files_of(settings), *old_files], inputs.files)
    with replacing(part.notes_file) as notes_file:
        part.notes_file.unlink(missing_ok=True)
        notes: dict[str, Any] = {"recipe": part.recipe, "inputs": fingerprints(inputs.files)}
        if only := range(part.number, len(inputs.frames or ()), part.count):
            study, fits = fit_study(settings, inputs, monitor, only)
            with (
                replacing(part.frames_file) as frames_file,
                write_sinograms(frames_file, settings, study, inputs.grid, len(only)) as writer,
            ):
                for fit in fits:
                    writer.add(fit)
        notes |= {"frames": len(only), "warnings": monitor.warnings, "seconds": monitor.seconds}
        notes_file.write_text(to_json(notes | {"total_s": time.perf_counter() - started}))


def _gather(parts: list[Part], notes: list[dict[str, Any]]) -> Outcome:
    """The times in the summary are sums over the parts."""
    settings, monitor = parts[0].settings, Monitor()
    folder, started = names.folder_of(settings), time.perf_counter() - sum(item["total_s"] for item in notes)
    for item in notes:
        for warning in item["warnings"]:
            monitor.warn(warning)
        for stage, seconds in item["seconds"].items():
            monitor.seconds[stage] = monitor.seconds.get(stage, 0.0) + seconds
    with claim(folder) as output:
        status = allowed(folder, settings, status_of(folder, settings))
        if status.state == "current":
            return Outcome(folder, status.summary, up_to_date=True)
        with ExitStack() as files:
            filled = [part for part, item in zip(parts, notes, strict=True) if item["frames"]]
            stored = [files.enter_context(open_result(part.frames_file)) for part in filled]
            turns = (divmod(frame, len(parts)) for frame in range(sum(item["frames"] for item in notes)))
            fits = (stored[number].frame(place) for place, number in turns)
            origin = Origin(started, notes[0]["inputs"], stored[0].fitted_grid)
            summary = write_result(output.staging, settings, stored[0].study, fits, origin, monitor)
        output.commit(status.files)
        shutil.rmtree(folder / PARTS, ignore_errors=True)
    return Outcome(folder, summary)
