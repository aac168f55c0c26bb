"""`rdsrebin batch`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rdsrebin._batch.plan import Plan, load_plan
from rdsrebin._cli.console import console, width_of
from rdsrebin._cli.flags import option, parsed
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._cli.summary import print_outcome
from rdsrebin._errors import InputError, RunError
from rdsrebin._settings.values import choice, integer, path

if TYPE_CHECKING:
    from rdsrebin._batch.records import Record


@with_settings("overwrite", "device", "threads", "quiet", section="For every job")
def command(
    file: Annotated[str, typer.Argument(metavar="JOBS.yaml", help="A file with `defaults:` and a list of `jobs:`.")],
    given: Given,
    workers: Annotated[str | None, option("N", "Jobs at once on this machine. Default: 1.")] = None,
    executor: Annotated[str, option("local|slurm", "Run here, or submit a job array.")] = "local",
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Return once Slurm has the jobs.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file, and list what would run.")] = False,
    status: Annotated[bool, typer.Option("--status", help="Only show the state of every job.")] = False,
    index: Annotated[str | None, option("N", "Run only this job, counting from 0.")] = None,
    count: Annotated[bool, typer.Option("--count", help="Only print the number of jobs.")] = False,
    ticket: Annotated[bool, typer.Option("--ticket", hidden=True)] = False,
) -> None:
    """Run many fits, here or on Slurm. A second call does only what is missing or out of date."""
    modes = {"--dry-run": dry_run, "--status": status, "--index": index is not None, "--count": count}
    on_slurm = parsed("--executor", executor, choice("local", "slurm")) == "slurm"
    at_once = parsed("--workers", workers, integer(1, 1024))
    _check_options([flag for flag, chosen in modes.items() if chosen], on_slurm, at_once, no_wait)
    if ticket:  # How the workers and the jobs of an array are started.
        from rdsrebin._batch.records import Record

        return _run_one(Record(Path(file)))
    plan = load_plan(parsed("JOBS.yaml", file, path), given)
    if count:
        return typer.echo(len(plan.tasks))
    if index is not None:
        return _run_one(_pick(plan, parsed("--index", index, integer(0, len(plan.tasks) - 1))))
    if not (dry_run or status):
        with console(given.get("quiet", False)) as monitor:
            from rdsrebin._batch.driver import run_batch

            run_batch(plan, on_slurm, at_once or 1, not no_wait, monitor)
    _conclude(plan, dry_run, given.get("quiet", False) and not (dry_run or status))


def _check_options(modes: list[str], on_slurm: bool, workers: int | None, no_wait: bool) -> None:
    if len(modes) > 1:
        raise InputError(f"{' and '.join(modes)} exclude each other. Keep one of them.")
    if "--index" in modes and (on_slurm or workers):
        raise InputError("--index runs one job in this process. Remove --executor and --workers.")
    if on_slurm and workers:
        raise InputError("--workers is for this machine. To limit an array, set `parallel` under `slurm:` in the file.")
    if no_wait and not on_slurm:
        raise InputError("--no-wait needs --executor slurm: jobs on this machine end with the command.")


def _pick(plan: Plan, index: int) -> "Record":
    from rdsrebin._backends.choice import usable_cores
    from rdsrebin._batch import slurm
    from rdsrebin._batch.records import Record

    record = Record.of(plan.logs, plan.tasks[index])
    record.issue(plan.tasks[index], usable_cores(), **slurm.own_job())
    return record


def _run_one(record: "Record") -> None:
    task = record.task()
    with console(task.settings.quiet) as monitor:
        from rdsrebin._batch.execute import execute

        outcome = execute(record, monitor)
        if outcome is None:
            monitor.notice(f"Fitted part {task.part + 1} of {task.parts}. The last to finish writes {task.out}.")
    if outcome and not task.settings.quiet:
        print_outcome(outcome)


def _conclude(plan: Plan, dry_run: bool, quiet: bool) -> None:
    from rdsrebin._batch.status import statuses
    from rdsrebin._batch.table import as_text, write_csv

    states = statuses(plan)
    failed = [item for item in states if item.state == "failed"]
    if shown := failed if quiet else states:
        typer.echo(as_text(shown, width_of(sys.stdout)))
    if dry_run:
        return
    if plan.logs.is_dir():
        with suppress(InputError):  # Anyone may ask for the state, with or without write access.
            write_csv(plan.logs / "jobs.csv", states)
    if failed:
        raise RunError(f"{len(failed)} of {len(states)} jobs failed. Mend them and run the batch again.")
