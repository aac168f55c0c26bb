"""Runs one task in this process."""

from dataclasses import replace

from rdsrebin._batch.plan import Task
from rdsrebin._batch.records import Record
from rdsrebin._errors import describe
from rdsrebin._io.results.parts import Part
from rdsrebin._io.results.status import status_of
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.output import Outcome
from rdsrebin._pipeline.parts import run_part
from rdsrebin._pipeline.run import run


def execute(record: Record, monitor: Monitor) -> Outcome | None:
    """Run the task of a ticket and leave a receipt. None: a part was fitted, and others are still to come."""
    record.report("running")
    try:
        outcome = _run(record.task(), monitor)
    except BaseException as error:
        record.report("failed", describe(error))
        raise
    record.report("done")
    return outcome


def _run(task: Task, monitor: Monitor) -> Outcome | None:
    settings = task.settings
    if status_of(task.out, settings).state == "stale":  # A batch keeps its results up with their inputs.
        settings = replace(settings, overwrite=True)
    return run(settings, monitor) if task.parts == 1 else run_part(Part(settings, task.part, task.parts), monitor)
