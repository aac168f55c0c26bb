"""The state of each task, from its result folder, its record and Slurm's queue."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

from rdsrebin._batch import slurm
from rdsrebin._batch.plan import Plan, Task
from rdsrebin._batch.records import Record
from rdsrebin._io.results.lock import is_running
from rdsrebin._io.results.parts import Part
from rdsrebin._io.results.status import ResultStatus, status_of

State = Literal["done", "to do", "queued", "running", "failed"]


@dataclass(frozen=True)
class Status:
    task: Task
    state: State
    cause: str = ""
    """Why it failed, or why it has to be done."""
    log: Path | None = None
    seconds: float | None = None
    warnings: int = 0

    @property
    def under_way(self) -> bool:
        return self.state in ("queued", "running")


def statuses(plan: Plan, tasks: list[Task] | None = None) -> list[Status]:
    """Of all tasks, or of some. Each cluster is asked at most once, and only if a task was sent to it."""
    queue = cache(slurm.queue)
    return [_status(task, Record.of(plan.logs, task), queue) for task in (plan.tasks if tasks is None else tasks)]


def _status(task: Task, record: Record, queue: slurm.QueueReader) -> Status:
    ticket = record.ticket()
    log = Path(ticket["log"]) if ticket.get("log") else None
    unfinished = "slurm_id" in ticket and record.receipt().get("state") != "done"
    in_slurm = slurm.state_of(ticket["slurm_id"], ticket.get("slurm_cluster", ""), queue, log) if unfinished else None
    receipt, status = record.receipt(), status_of(task.out, task.settings)  # After the queue, so as not to lag it.
    if status.state == "current":
        summary = status.summary
        return Status(task, "done", "", log, summary["seconds"]["total"], len(summary["warnings"]))
    if in_slurm and in_slurm[0] != "ended":
        return Status(task, in_slurm[0], in_slurm[1], log)
    if receipt.get("state") == "running" and not in_slurm:
        if receipt["host"] == os.uname().nodename and is_running(receipt["pid"]):
            return Status(task, "running", "", log)
        return Status(task, "failed", f"started on {receipt['host']}, and has not reported since.", log)
    if receipt.get("state") != "done" and (in_slurm or receipt):
        cause = (in_slurm and in_slurm[1]) or receipt.get("cause") or "ended without a word. See its log."
        return Status(task, "failed", cause, log)
    if task.parts > 1 and _waits_for_others(task):
        return Status(task, "done", "its frames wait for the other parts", log)
    return Status(task, "to do", _reason(task, status), log)


def _waits_for_others(task: Task) -> bool:
    """Whether the part is fitted. If all are and yet no result stands, the first is left to do the gathering."""
    numbers = range(task.parts) if task.part == 0 else [task.part]
    fitted = [Part(task.settings, number, task.parts).notes() is not None for number in numbers]
    return fitted[0] and (task.part > 0 or not all(fitted))


def _reason(task: Task, status: ResultStatus) -> str:
    if absent := [file for file in task.settings.events if not os.path.exists(file)]:  # noqa: PTH110 (never raises)
        return f"{absent[0]} does not exist"
    if status.state == "different" and not task.settings.overwrite:
        return f"needs --overwrite: the folder {status.reason}"
    return status.reason and f"the folder {status.reason}"
