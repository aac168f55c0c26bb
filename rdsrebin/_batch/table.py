"""The states of a batch as text and as CSV."""

import csv
from collections import Counter
from pathlib import Path

from rdsrebin._batch.plan import Task
from rdsrebin._batch.status import Status
from rdsrebin._io.files import replacing
from rdsrebin._wording import filled, table

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text(statuses: list[Status], width: int) -> str:
    """A line for each job. Causes and logs go under it, where a narrow terminal cannot tear the columns."""
    rows = [("Job", "State", "Time", "Events", "Result")]
    rows += [
        (str(item.task.index), item.state, _time(item), _events(item.task), _result(item.task)) for item in statuses
    ]
    heading, *body = table(rows, width)
    lines, indent = [heading], max(heading.find("State"), 2)
    for line, status in zip(body, statuses, strict=True):
        lines += [line, *(filled(" " * indent + remark, width, indent + 2) for remark in _remarks(status))]
    totals = Counter(status.state for status in statuses)
    return "\n".join([*lines, ", ".join(f"{count} {state}" for state, count in totals.items()) + "."])


def _time(status: Status) -> str:
    return "" if status.seconds is None else f"{status.seconds:.1f} s"


def _events(task: Task) -> str:
    first, *others = task.settings.events
    return f"{first} +{len(others)}" if others else str(first)


def _result(task: Task) -> str:
    return f"{task.out} (part {task.part + 1} of {task.parts})" if task.parts > 1 else str(task.out)


def _remarks(status: Status) -> list[str]:
    if status.state == "failed":
        return [f"Cause: {status.cause}", *([f"Log: {status.log}"] if status.log and status.log.exists() else [])]
    if status.warnings and status.task.part == 0:
        return [f"{status.warnings} warning{'s' * (status.warnings > 1)} in summary.json"]
    return [status.cause] if status.cause else []


def write_csv(path: Path, statuses: list[Status]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["job", "state", "events", "out", "part", "parts", "seconds", "warnings", "cause", "log"])
        for item in statuses:
            task, events = item.task, "; ".join(map(str, item.task.settings.events))
            row = [task.index, item.state, events, str(task.out), task.part + 1, task.parts]
            writer.writerow(map(_inert, [*row, item.seconds, item.warnings, item.cause, str(item.log or "")]))


def _inert(cell: object) -> object:
    """A spreadsheet takes text that starts like a formula for one, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell
