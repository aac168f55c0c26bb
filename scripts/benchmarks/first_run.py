"""The README's fit with no compiled kernels, against the same fit on one thread and with the kernels in place."""

import os
import tempfile
from pathlib import Path
from unittest import mock

from benchmarks.tools import Figures, fit

from rdsrebin._backends.choice import usable_cores

_SAMPLE = Path(__file__).parents[2] / "sample_data"


def seconds(threads: int) -> tuple[float, float]:
    """Of the first run with an empty cache, and of the second."""
    arguments = _SAMPLE / "events.h5", "--sensitivity", _SAMPLE / "sens.npy", "--fbp", "--threads", threads
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, RDSREBIN_CACHE_DIR=cache):
        first, second = (fit(*arguments, repeats=1, report=True).seconds for _ in range(2))
    return first, second


def measure() -> Figures:
    (first, second), (alone, _) = seconds(usable_cores()), seconds(1)
    yield f"× as long as a later run ({first:.1f} s and {second:.1f} s)", first / second
    yield f"× faster on {usable_cores()} threads than on one ({alone:.1f} s)", alone / first
