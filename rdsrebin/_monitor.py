"""How lower layers tell the user about their work without printing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

FRAMES = "fitting frames"
"""The label of the progress that all other work is then part of."""


class Monitor:
    """Collects warnings and stage times, and shows nothing. The command line subclasses it to show them."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self._said: set[str] = set()

    def notice(self, text: str) -> None:
        """Say, once, what was assumed or chosen."""
        if text not in self._said:
            self._said.add(text)
            self.show_notice(text)

    def show_notice(self, text: str) -> None:
        """Show a new notice."""

    def warn(self, text: str) -> None:
        """Say, once, why the result may be wrong."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.show_warning(text)

    def show_warning(self, text: str) -> None:
        """Show a new warning."""

    def progress(self, label: str, done: float, total: float | None = None) -> None:
        """Say that `done` of `total` units of the work called `label` are finished. Any thread may call it."""

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time of a block to `seconds[stage]`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start
