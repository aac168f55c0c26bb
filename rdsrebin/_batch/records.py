"""What is known of each task, kept in files so that any later call on any machine can read it.

A ticket says what to run, and is written by whoever starts the task. It holds the settings in full, so editing the
batch file does not change a task that waits. A receipt is written by the task itself.
"""

import hashlib
import json
import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rdsrebin._batch.plan import Task
from rdsrebin._errors import InputError
from rdsrebin._io.files import replacing
from rdsrebin._settings import from_keywords, make_settings
from rdsrebin._settings.dump import absolute, as_plain
from rdsrebin._version import __version__


@dataclass(frozen=True)
class Record:
    ticket_file: Path

    @classmethod
    def of(cls, logs: Path, task: Task) -> "Record":
        """Found by the task's output, which outlasts changes to its index."""
        name = os.fsencode(f"{task.out.resolve()} {task.part}/{task.parts}")
        return cls(absolute(logs) / "records" / f"{hashlib.sha256(name).hexdigest()[:16]}.ticket.json")

    @property
    def receipt_file(self) -> Path:
        return self.ticket_file.with_name(self.ticket_file.name.replace(".ticket.", ".receipt."))

    @property
    def command(self) -> list[str]:
        """The command that runs the task."""
        return [sys.executable, "-P", "-m", "rdsrebin", "batch", str(self.ticket_file), "--ticket"]

    def ticket(self) -> dict[str, Any]:
        return _read(self.ticket_file)

    def receipt(self) -> dict[str, Any]:
        return _read(self.receipt_file)

    def issue(self, task: Task, threads: int | None, **notes: Any) -> None:
        """Write a new ticket. `threads` holds where the task's settings give none."""
        settings = as_plain(replace(task.settings, threads=task.settings.threads or threads))
        numbers = {"index": task.index, "part": task.part, "parts": task.parts}
        _write(self.ticket_file, {"version": __version__, "settings": settings, "numbers": numbers, **notes})
        self.receipt_file.unlink(missing_ok=True)

    def note(self, **notes: Any) -> None:
        _write(self.ticket_file, self.ticket() | notes)

    def report(self, state: str, cause: str = "") -> None:
        """`state` is running, done or failed."""
        _write(self.receipt_file, {"state": state, "cause": cause, "host": os.uname().nodename, "pid": os.getpid()})

    def task(self) -> Task:
        if (ticket := self.ticket()).get("version") != __version__:
            raise InputError(f"{self.ticket_file} is no ticket of rdsrebin {__version__}. Run the batch again.")
        return Task(settings=make_settings(from_keywords(ticket["settings"])), **ticket["numbers"])


def _read(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _write(file: Path, content: dict[str, Any]) -> None:
    try:
        with replacing(file) as temporary:
            temporary.write_text(json.dumps(content))
    except InputError:
        raise InputError(
            f"{file.parents[1]} cannot be written. Name another folder as `logs:` in the batch file."
        ) from None
