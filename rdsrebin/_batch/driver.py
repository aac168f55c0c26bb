"""Starts what a batch still lacks, and follows it to the end."""

import time
from collections.abc import Iterator

from rdsrebin._backends.choice import usable_cores
from rdsrebin._batch import slurm
from rdsrebin._batch.local import run_here
from rdsrebin._batch.plan import Plan, Task
from rdsrebin._batch.status import statuses
from rdsrebin._monitor import Monitor

_POLL_S = (0.5, 30.0)
"""The first and the longest pause between questions to Slurm."""


def run_batch(plan: Plan, on_slurm: bool, workers: int, wait: bool, monitor: Monitor) -> None:
    """Do every task that is neither done nor under way."""
    before = statuses(plan)
    to_do = [status.task for status in before if status.state in ("to do", "failed")]
    under_way = [status.task for status in before if status.under_way]
    done = len(before) - len(to_do) - len(under_way)
    counts = {"up to date": done, "under way": len(under_way), "to do": len(to_do)}
    monitor.notice(f"{plan.file}: " + ", ".join(f"{count} {state}" for state, count in counts.items() if count) + ".")
    if to_do and on_slurm:
        monitor.notice(
            f"Submitted as Slurm job {', '.join(slurm.submit(plan, to_do, monitor))}. "
            "It carries on if you leave; ask again with --status."
        )
        under_way += to_do
    elif to_do:
        for number, task in enumerate(run_here(plan, to_do, workers, usable_cores()), 1):
            failed = statuses(plan, [task])[0].state == "failed"
            monitor.notice(f"[{number}/{len(to_do)}] Job {task.index} {'FAILED' if failed else 'done'}: {task.out}")
    if wait:
        for left in _follow(plan, under_way):
            monitor.progress("jobs", len(under_way) - left, len(under_way))


def _follow(plan: Plan, tasks: list[Task]) -> Iterator[int]:
    """How many tasks are left, from time to time, until none is."""
    pause = _POLL_S[0]
    while tasks:
        time.sleep(pause)
        pause = min(1.15 * pause, _POLL_S[1])
        tasks = [status.task for status in statuses(plan, tasks) if status.under_way]
        yield len(tasks)
