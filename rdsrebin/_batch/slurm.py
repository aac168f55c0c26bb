"""Submits tasks as a job array through submitit, and asks Slurm what became of them."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, TypeAlias

from rdsrebin._batch.plan import Plan, Task
from rdsrebin._batch.records import Record
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._settings.dump import absolute

QueueReader: TypeAlias = Callable[[str], dict[str, tuple[str, str]] | None]

_ARRAY_SIZE = 1000
"""Slurm's default limit."""
_CANCELLED = "cancelled in Slurm."
_TIMEOUT = "ran out of time. Raise `time` under `slurm:`."
_MEMORY = "killed for using too much memory. Raise `memory` under `slurm:`."
_PREEMPTED = "preempted by another job. Run the batch again, or choose a `partition` or `qos` that is not preempted."
_NODE = "its node failed."
_ENDINGS = {
    "CANCELLED": _CANCELLED,
    "TIMEOUT": _TIMEOUT,
    "DEADLINE": _TIMEOUT,
    "OUT_OF_MEMORY": _MEMORY,
    "PREEMPTED": _PREEMPTED,
    "NODE_FAIL": _NODE,
    "BOOT_FAIL": _NODE,
    "FAILED": "",
    "COMPLETED": "",
}
_IN_LOGS = {
    "oom.kill|[Ee]xceeded .*memory limit": _MEMORY,
    "DUE TO TIME LIMIT": _TIMEOUT,
    "DUE TO PREEMPTION": _PREEMPTED,
    "DUE TO NODE FAILURE": _NODE,
    "CANCELLED AT": _CANCELLED,
}
"""Slurm forgets a job minutes after it ends, but leaves these words in its log. The last comes with every cause."""

_VARIABLES = {
    **{key: key.upper() for key in ("partition", "account", "qos", "constraint")},
    "time": "TIMELIMIT",
    "memory": "MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU",
    "gpus": "GPUS GPUS_PER_NODE GPUS_PER_TASK",
    "gres": "GRES",
}
"""For a key under `slurm:`, the SBATCH_* variables that would override it or clash with it."""
_NEVER = "ARRAY_INX OUTPUT ERROR OPEN_MODE WAIT CPUS_PER_TASK CPUS_PER_GPU"
"""Those that would upset the array, its logs or the number of its threads."""


def submit(plan: Plan, tasks: list[Task], monitor: Monitor) -> list[str]:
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
    kept = _environment(plan, monitor)
    cluster = kept.get("SBATCH_CLUSTERS") or kept.get("SLURM_CLUSTERS") or _local_cluster()
    arrays = []
    for first in range(0, len(tasks), _ARRAY_SIZE):
        batch = tasks[first : first + _ARRAY_SIZE]
        records = [Record.of(plan.logs, task) for task in batch]
        for task, record in zip(batch, records, strict=True):
            record.issue(task, plan.resources.cpus)
        try:
            with submitit.helpers.clean_env():
                os.environ.update(kept)
                # Each job becomes the ordinary command, which then gets Slurm's signals and gives its exit status.
                jobs = executor.map_array(os.execv, [sys.executable] * len(batch), [item.command for item in records])
        except submitit.core.utils.FailedJobError as error:
            cause = " ".join(str(error).replace("sbatch: error:", "").split())
            raise InputError(f"{plan.file}: Slurm refused the jobs: {cause}. Check the `slurm:` section.") from None
        for job, record in zip(jobs, records, strict=True):
            record.note(slurm_id=job.job_id, slurm_cluster=cluster, log=str(job.paths.stdout))
        arrays.append(jobs[0].job_id.partition("_")[0])
    return arrays


def _environment(plan: Plan, monitor: Monitor) -> dict[str, str]:
    """Slurm's variables for sbatch: the user's defaults, but not the allocation that submits the jobs.

    sbatch lets a variable overrule its script, so those that the batch file contradicts are left out.
    """
    barred = " ".join([_NEVER, *(names for key, names in _VARIABLES.items() if key in plan.resources.stated)]).split()
    own = sorted(name for name in os.environ if name.startswith("SBATCH_") or name == "SLURM_CLUSTERS")
    ignored = [name for name in own if name.removeprefix("SBATCH_") in barred]
    kept = {name: os.environ[name] for name in own if name not in ignored}
    if ignored:
        monitor.notice(f"Ignoring {', '.join(ignored)} from the environment, since {plan.file} decides that.")
    if kept:
        monitor.notice(f"From the environment: {', '.join(f'{name}={value}' for name, value in kept.items())}.")
    return kept | {name: value for name, value in os.environ.items() if name.startswith("SLURM_CONF")}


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
        "additional_parameters": {"open-mode": "truncate"},  # The log of a requeued job tells only of its last run.
    }


def own_job() -> dict[str, str]:
    """The notes for the ticket of a task that was picked by index in a job array."""
    array, element = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    cluster = os.environ.get("SLURM_CLUSTER_NAME", "")
    return {"slurm_id": f"{array}_{element}", "slurm_cluster": cluster} if array and element else {}


def _ask(*command: str) -> str:
    """The answer of a Slurm command, which the user's variables neither filter nor send elsewhere."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SLURM_CLUSTERS"))}
    return subprocess.run(command, capture_output=True, errors="replace", timeout=60, check=True, env=plain).stdout


def _local_cluster() -> str:
    """The name of the cluster that this machine belongs to; empty if it is not told."""
    with suppress(OSError, subprocess.SubprocessError):
        if found := re.search(r"^ClusterName\s*=\s*(\S+)", _ask("scontrol", "show", "config"), re.MULTILINE):
            return found[1]
    return ""


def queue(cluster: str) -> dict[str, tuple[str, str]] | None:
    """The state and reason of the user's jobs by id, in hidden partitions too; None if Slurm does not answer.

    `cluster` is a name, a list of them, or empty for the local one. Only the local one answers without accounting.
    """
    where = f"--clusters={cluster}" if cluster and cluster != _local_cluster() else "--federation"
    options = ["--noheader", "--all", "--array", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r"]
    try:
        listing = _ask("squeue", where, *options)
    except FileNotFoundError:
        return {}
    except (OSError, subprocess.SubprocessError):
        return None
    rows = [row for line in listing.splitlines() if len(row := line.strip().split("|", 2)) == 3]
    # A revoked job is listed again where it runs. If two clusters share an id, the job that is under way counts.
    rows.sort(key=lambda row: (row[1] != "REVOKED", row[1] not in _ENDINGS))
    return {job: (state, reason) for job, state, reason in rows}


def state_of(
    job: str, cluster: str, read_queue: QueueReader, log: Path | None
) -> tuple[Literal["queued", "running", "ended"], str]:
    """Where a job is, and why. A job that ended by itself has no cause here."""
    if (jobs := read_queue(cluster)) is None:
        return "queued", f"Slurm does not answer{f' for the cluster {cluster}' if cluster else ''}"
    state, reason = jobs.get(job, ("FAILED", ""))
    if state in ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD", "SPECIAL_EXIT"):
        return "queued", "" if reason == "None" else f"waits for: {reason}"
    if state not in _ENDINGS:
        return "running", ""
    if _ENDINGS[state] not in ("", _CANCELLED):
        return "ended", _ENDINGS[state]
    text = log.read_text(errors="replace") if log and log.exists() else ""
    logged = next((cause for words, cause in _IN_LOGS.items() if re.search(words, text)), "")
    unstarted = "cancelled before it started, or unable to write its log." if log and not log.exists() else ""
    return "ended", logged or _ENDINGS[state] or unstarted
