"""Submits tasks as a job array through submitit, and asks Slurm what became of them."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeAlias

from rdsrebin._batch.plan import Plan, Task
from rdsrebin._batch.records import Record
from rdsrebin._errors import InputError
from rdsrebin._settings.dump import absolute

QueueReader: TypeAlias = Callable[[], dict[str, tuple[str, str]] | None]

_ARRAY_SIZE = 1000
"""Slurm's default limit."""
_CANCELLED = "cancelled in Slurm."
_TIMEOUT = "ran out of time. Raise `time` under `slurm:`."
_MEMORY = "killed for using too much memory. Raise `memory` under `slurm:`."
_ENDINGS = {
    "CANCELLED": _CANCELLED,
    "TIMEOUT": _TIMEOUT,
    "DEADLINE": _TIMEOUT,
    "OUT_OF_MEMORY": _MEMORY,
    "PREEMPTED": "preempted by another job.",
    "NODE_FAIL": "its node failed.",
    "BOOT_FAIL": "its node failed.",
    "FAILED": "",
    "COMPLETED": "",
}
_IN_LOGS = {"oom.kill|exceeded .*memory limit": _MEMORY, "DUE TO TIME LIMIT": _TIMEOUT, "CANCELLED AT": _CANCELLED}
"""Slurm forgets a job minutes after it ends, but leaves these words in its log."""


def submit(plan: Plan, tasks: list[Task]) -> list[str]:
    """Returns the id of each job array."""
    submitit = _submitit()
    folder = absolute(plan.logs) / "slurm"
    if re.search(r"[%\\\n\r]", str(folder)):
        raise InputError(
            f"{plan.logs}: Slurm cannot log to a path with %, \\ or a line break. "
            "Name another folder as `logs:` in the batch file."
        )
    executor = submitit.SlurmExecutor(folder)
    executor.update_parameters(**_parameters(plan))
    arrays = []
    for first in range(0, len(tasks), _ARRAY_SIZE):
        batch = tasks[first : first + _ARRAY_SIZE]
        records = [Record.of(plan.logs, task) for task in batch]
        for task, record in zip(batch, records, strict=True):
            record.issue(task, plan.resources.cpus)
        # A job must not inherit the allocation that submits it, but does need the site's and the user's defaults.
        kept = {name: value for name, value in os.environ.items() if name.startswith(("SLURM_CONF", "SBATCH_"))}
        try:
            with submitit.helpers.clean_env():
                os.environ.update(kept)
                # Each job becomes the ordinary command, which then gets Slurm's signals and gives its exit status.
                jobs = executor.map_array(os.execv, [sys.executable] * len(batch), [item.command for item in records])
        except submitit.core.utils.FailedJobError as error:
            cause = " ".join(str(error).replace("sbatch: error:", "").split())
            raise InputError(f"{plan.file}: Slurm refused the jobs: {cause}. Check the `slurm:` section.") from None
        for job, record in zip(jobs, records, strict=True):
            record.note(slurm_id=job.job_id, log=str(job.paths.stdout))
        arrays.append(jobs[0].job_id.partition("_")[0])
    return arrays


def _submitit() -> Any:
    try:
        import submitit
    except ImportError:
        raise InputError("--executor slurm needs submitit. Install it with: pip install 'rdsrebin[slurm]'") from None
    if not all(map(shutil.which, ("sbatch", "squeue", "srun"))):
        raise InputError("--executor slurm needs sbatch, squeue and srun. Run this on a login node, or use --workers.")
    return submitit


def _parameters(plan: Plan) -> dict[str, Any]:
    asked = plan.resources
    return {
        **{name: getattr(asked, name) for name in ("partition", "account", "qos", "constraint", "gres", "time")},
        "job_name": "rdsrebin-" + re.sub(r"[^\w.-]", "_", plan.file.stem, flags=re.ASCII)[:40],
        "mem": asked.memory,
        "cpus_per_task": asked.cpus,
        "gpus_per_node": asked.gpus or None,
        "array_parallelism": asked.parallel,
        "stderr_to_stdout": True,
        "use_srun": False,  # One process needs no job step, and srun fails on CPU binding at some sites.
        "wckey": None,  # Some sites refuse one.
    }


def own_job() -> dict[str, str]:
    """The notes for the ticket of a task that was picked by index in a job array."""
    array, element = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return {"slurm_id": f"{array}_{element}"} if array and element else {}


def queue() -> dict[str, tuple[str, str]] | None:
    """The state and reason of the user's jobs by id; None if Slurm does not answer. This needs no accounting."""
    command = ["squeue", "--noheader", "--array", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True, env=environment)
    except FileNotFoundError:
        return {}
    except (OSError, subprocess.SubprocessError):
        return None
    rows = (line.strip().split("|", 2) for line in listing.stdout.splitlines())
    return {row[0]: (row[1], row[2]) for row in rows if len(row) == 3}


def state_of(job: str, read_queue: QueueReader, log: Path | None) -> tuple[Literal["queued", "running", "ended"], str]:
    """Where a job is, and why. A job that ended by itself has no cause here."""
    if (jobs := read_queue()) is None:
        return "queued", "Slurm does not answer"
    state, reason = jobs.get(job, ("FAILED", ""))
    if state == "PENDING":
        return "queued", "" if reason == "None" else f"waits for: {reason}"
    if state not in _ENDINGS:
        return "running", ""
    text = log.read_text(errors="replace") if log and log.exists() else ""
    logged = next((cause for words, cause in _IN_LOGS.items() if re.search(words, text)), "")
    unstarted = "cancelled before it started, or unable to write its log." if log and not log.exists() else ""
    return "ended", logged or _ENDINGS[state] or unstarted
