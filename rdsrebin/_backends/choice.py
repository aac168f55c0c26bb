"""The one place that chooses the device and the number of threads."""

import os

from rdsrebin._backends.backend import Backend


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_backend(threads: int | None = None) -> Backend:
    return Backend("cpu", threads or usable_cores())
