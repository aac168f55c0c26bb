"""Runs tasks on this machine, each in a process of its own, so that one that is killed takes no other with it."""

import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from rdsrebin._batch.plan import Plan, Task
from rdsrebin._batch.records import Record
from rdsrebin._settings.dump import absolute

_POLL_S = 0.02


def run_here(plan: Plan, tasks: list[Task], workers: int, cores: int) -> Iterator[Task]:
    """Yield each task as it ends. The workers share `cores` between them."""
    workers = min(workers, len(tasks))
    waiting = list(reversed(tasks))
    running: dict[subprocess.Popen[bytes], Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                task = waiting.pop()
                running[_start(plan, task, max(cores // workers, 1))] = task
            time.sleep(_POLL_S)
            for process in [process for process in running if process.poll() is not None]:
                task = running.pop(process)
                _explain_silence(Record.of(plan.logs, task), process.returncode)
                yield task
    finally:
        for process in running:
            process.terminate()
        for process in running:
            process.wait()


def _start(plan: Plan, task: Task, threads: int) -> subprocess.Popen[bytes]:
    record = Record.of(plan.logs, task)
    log: Path = absolute(plan.logs) / f"{task.index}_{task.out.name[:100]}.log"
    record.issue(task, threads, log=str(log))
    with log.open("wb") as stream:
        # Its own process group keeps Ctrl-C from it, so that it is told to stop once, by us.
        return subprocess.Popen(record.command, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, process_group=0)


def _explain_silence(record: Record, status: int) -> None:
    """Write the receipt of a task that died before it could."""
    if record.receipt().get("state") in ("done", "failed"):
        return
    if status == -signal.SIGKILL:
        record.report("failed", "killed, which usually means out of memory. Use fewer --workers.")
    else:
        ending = f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"status {status}"
        record.report("failed", f"ended with {ending}. See its log.")
