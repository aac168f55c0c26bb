"""The main job: from settings to a result folder."""

import time
from dataclasses import replace

from rdsrebin._io.bids import read_metadata
from rdsrebin._io.results import names
from rdsrebin._io.results.folder import claim
from rdsrebin._io.results.status import fingerprints, status_of
from rdsrebin._io.results.writer import Origin, require_space, write_result
from rdsrebin._monitor import Monitor
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pipeline.output import Outcome, allowed, check_folder, spare_inputs
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._pipeline.steps.images import check_image_settings
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._pipeline.steps.scatter import check_scatter
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import idle_options


def run(settings: Settings, monitor: Monitor) -> Outcome:
    """Fit the events and write the result, unless it is there already."""
    started, folder = time.perf_counter(), names.folder_of(settings)
    settings = replace(settings, out=folder)
    if (status := check_folder(folder, settings)).state == "current":
        return Outcome(folder, status.summary, up_to_date=True)
    with claim(folder) as output:
        status = allowed(folder, settings, status_of(folder, settings))  # Another run may just have finished.
        inputs = prepare(settings, monitor)
        spare_inputs(folder, [*names.files_of(settings), *status.files], inputs.files)
        require_space(folder, settings, inputs.grid, inputs.frame_count)
        origin = Origin(started, fingerprints(inputs.files), inputs.grid)
        study, fits = fit_study(settings, inputs, monitor)
        summary = write_result(output.staging, settings, study, fits, origin, monitor)
        output.commit(status.files)
    return Outcome(folder, summary)


def prepare(settings: Settings, monitor: Monitor) -> Inputs:
    """Open and check everything that the run will read."""
    with monitor.timed("read"):
        inputs = load_inputs(settings, monitor)
    facts = inputs.source.facts
    for sentence in idle_options(settings, has_beds=bool(facts.beds)):
        monitor.warn(sentence)
    check_scatter(settings, inputs, monitor)
    if settings.recon:
        check_image_settings(settings, "time" in facts.columns or facts.duration_s is not None)
        read_metadata(settings.metadata)
    return inputs
