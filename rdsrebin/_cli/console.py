"""Shows notices, warnings and progress on standard error: a bar in a terminal, plain lines in a log."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from rdsrebin._monitor import FRAMES, Monitor
from rdsrebin._wording import filled

_BAR_AFTER_S = 0.7
_LINE_EVERY_S = 5.0
_SILENT_STAGES = {"solve": "fitting", "report": "drawing the report"}
"""Stages that may report no progress, with what the bar says meanwhile."""


def width_of(stream: TextIO) -> int:
    """The columns that text may take: a terminal's, and any number in a log."""
    return shutil.get_terminal_size().columns if stream.isatty() else sys.maxsize


def say(text: str, indent: int = 2) -> None:
    """One message on standard error, broken between words to fit a terminal. A closed log does not stop the work."""
    if sys.stderr.isatty():
        text = filled(text, width_of(sys.stderr), indent)
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """The text with an escape for each byte of a file name that is not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


@contextmanager
def console(quiet: bool = False) -> Iterator[Monitor]:
    """The monitor for the work of one command. This loads NumPy, so check the options first."""
    from rdsrebin._backends.cpu import native

    if cache := native.cache_folder():  # Writable even where the home is not, so that fonts are listed only once.
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    keep_freed_memory()
    monitor = _Console(quiet)
    native.on_compile = monitor.announce_compiling
    try:
        yield monitor
    finally:
        native.on_compile = None
        monitor.hide_bar()


def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's memory back to the system, which costs as much as reading the chunk."""
    import ctypes

    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(mmap_threshold, 16 << 20)
        mallopt(trim_threshold, 64 << 20)


class _Console(Monitor):
    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet, self._terminal = quiet, sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = threading.RLock()
        self._started = self._last_line = time.monotonic()
        self._compiling = False
        self._bar: Any = None
        self._label = self._frame = ""

    def show_notice(self, text: str) -> None:
        if not self._quiet:
            self._say(text)

    def show_warning(self, text: str) -> None:
        self._say(f"Warning: {text}")

    def announce_compiling(self) -> None:
        with self._lock:
            if not self._compiling:
                self._compiling = True
                self.notice("Compiling kernels for this processor. Each is kept for later runs.")
            self._relabel("compiling")

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        if stage in _SILENT_STAGES:
            self._relabel(_SILENT_STAGES[stage])
        with super().timed(stage):
            yield

    def progress(self, label: str, done: float, total: float | None = None) -> None:
        now = time.monotonic()
        if label == FRAMES and total and total > 1:
            self._frame = f"frame {done + 1:.0f} of {total:.0f}, "
        elif label != FRAMES:
            label = self._frame + label
        if self._quiet or now - self._started < _BAR_AFTER_S:
            return
        with self._lock:
            if self._terminal:
                self._draw_bar(label, done, total)
            elif now - self._last_line >= _LINE_EVERY_S:
                amount = f"{min(done / total, 1):.0%}" if total else f"{done:,.0f} so far"
                self._say(f"{label[:1].upper()}{label[1:]}: {amount} ({now - self._started:.0f} s)")

    def hide_bar(self) -> None:
        with self._lock:
            if self._bar:
                self._bar.stop()
                self._bar = None

    def _relabel(self, label: str) -> None:
        """Keep a bar that is on show from naming work that is over."""
        with self._lock:
            if self._bar:
                self._draw_bar(label, 0, None)

    def _say(self, text: str) -> None:
        with self._lock:
            self.hide_bar()
            say(text)
            self._last_line = time.monotonic()

    def _draw_bar(self, label: str, done: float, total: float | None) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

            columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
            self._bar = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True)
            self._bar.start()
        if label != self._label or not self._bar.task_ids:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(label[:1].upper() + label[1:], total=total)
            self._label = label
        self._bar.update(self._bar.task_ids[0], completed=done, total=total)
