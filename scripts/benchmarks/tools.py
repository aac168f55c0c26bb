"""What the benchmarks share: a scan to fit, the command with its time and memory, and a stopwatch."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

Figures: TypeAlias = Iterator[tuple[str, float]]

COMMAND = Path(sys.executable).with_name("rdsrebin")
FIXED = ("--lambda", 2, "--aspect", 1.5)
# A child's peak memory starts from its parent's, so the command is started by an interpreter that holds nothing.
_STARTER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mb: float
    stages: dict[str, float]


def command(*arguments: Any) -> tuple[float, float]:
    """The seconds and the peak MB of `rdsrebin` with these arguments."""
    line = [sys.executable, "-S", "-c", _STARTER, COMMAND, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    seconds, peak = done.stdout.split()[-2:]
    return float(seconds), int(peak) / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def fit(*arguments: Any, repeats: int = 5, report: bool = False) -> Run:
    """The quickest of several runs of `rdsrebin fit`."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as out:
            cost = command("fit", *arguments, "--out", out, "--quiet", *(() if report else ("--no-report",)))
            runs.append(Run(*cost, json.loads(Path(out, "summary.json").read_text())["seconds"]))
    return min(runs, key=lambda run: run.seconds)


@contextmanager
def scan(size: int, events: float) -> Iterator[tuple[Path, str, Path]]:
    """The arguments of `fit` for a Shepp-Logan phantom in a ring with gaps, with a map of size × size."""
    with tempfile.TemporaryDirectory() as folder:
        grid = ("--angles", size, "--bins", size)
        command("simulate", "--phantom", "shepp-logan", "--count", events, *grid, "--out", folder, "--quiet")
        yield Path(folder, "events.h5"), "--sensitivity", Path(folder, "sens.npy")


def least_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
