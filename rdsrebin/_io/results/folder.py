"""Replaces the files of a result so that, whenever the process dies, readers see all of the old or all of the new.

Renames move one file at a time, so for an instant each name is a link that goes through one switch:

1. The new files are written in `.rdsrebin/new`. A plan that lists them marks them as complete.
2. Each old file is hard-linked into `.rdsrebin/old`, and its name becomes a link to `.rdsrebin/current/<name>`, with
   `current` a link to `old`. Readers see no change.
3. One rename points `current` at `new`. Every name changes at once; those of stale files now lead nowhere.
4. The new files are renamed over their links, `summary.json` last. Readers see no change.

Each step can be repeated, so the next run finishes what a killed one began. On a file system without links, steps 2
and 3 give way to removing `summary.json`, so that a mixture never looks finished.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rdsrebin._io.results import names
from rdsrebin._io.results.lock import hold

WORK = ".rdsrebin"


class ResultFolder:
    """A folder that this process alone writes to."""

    def __init__(self, path: Path) -> None:
        self.path, self._work = path, path / WORK
        self.staging = self._work / "new"
        """Where the new files are written."""
        self._plan, self._current, self._old = (self._work / name for name in ("plan.json", "current", "old"))

    def commit(self, old_files: Iterable[str]) -> None:
        """Put the staged files in the place of `old_files`."""
        new = [file.name for file in self.staging.iterdir()]
        if stale_or_replaced := [name for name in {*old_files, *new} if (self.path / name).exists()]:
            for name in new:  # The old result is given up only for one that would survive a power cut.
                with (self.staging / name).open("rb+") as file:
                    os.fsync(file.fileno())
        draft = self._work / "plan.draft"
        draft.write_text(json.dumps({"new": new, "stale": sorted({*stale_or_replaced} - {*new})}))
        draft.replace(self._plan)
        self.settle()

    def settle(self) -> None:
        """Finish a replacement whose files are complete, and clear away whatever else a run left."""
        if self._plan.exists():
            plan = json.loads(self._plan.read_text())
            new, stale = ([name for name in plan[part] if names.is_result_file(name)] for part in ("new", "stale"))
            if _target(self._current) != self.staging.name and all((self.staging / name).exists() for name in new):
                self._switch(new + stale)
            for name in stale:
                (self.path / name).unlink(missing_ok=True)
            for name in sorted(new, key=lambda name: name == names.SUMMARY):
                if (self.staging / name).exists():
                    (self.staging / name).replace(self.path / name)
            self._plan.unlink()
        for entry in self._work.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != "lock":
                entry.unlink()

    def _switch(self, files: list[str]) -> None:
        try:
            self._old.mkdir(exist_ok=True)
            self._link(self._current, self._old.name)
            for name in files:
                visible, route = self.path / name, f"{WORK}/{self._current.name}/{name}"
                if _target(visible) != route:
                    if visible.exists() and not (self._old / name).exists():
                        (self._old / name).hardlink_to(visible.resolve())
                    self._link(visible, route)
            self._link(self._current, self.staging.name)
        except OSError:
            (self.path / names.SUMMARY).unlink(missing_ok=True)

    def _link(self, name: Path, target: str) -> None:
        draft = self._work / "link.draft"
        draft.unlink(missing_ok=True)
        draft.symlink_to(target)
        draft.replace(name)


def _target(link: Path) -> str | None:
    return str(link.readlink()) if link.is_symlink() else None


@contextmanager
def claim(path: Path) -> Iterator[ResultFolder]:
    """The folder, made if need be, with an empty staging area. Refuses one that is unwritable or in use.

    A block that ends without `commit` leaves things as they were.
    """
    with hold(path / WORK / "lock", path):
        folder = ResultFolder(path)
        folder.settle()
        try:
            folder.staging.mkdir()
            yield folder
        finally:
            folder.settle()
