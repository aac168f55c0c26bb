"""The one place that chooses the device and the number of threads, which is also that of the compilers."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError

LEAST_GPU_WORK = 1 << 21
"""A smaller job is over on a CPU in about the time that it takes to load CuPy and start a card."""


@dataclass(frozen=True)
class Job:
    """The size of the largest piece that is worked on at a time, such as one frame."""

    work: float = 0.0
    """The nodes of a fit that would take as long."""
    device_bytes: int = 0
    remedy: str = "Make the job smaller"
    """For too little memory."""


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may use, which in a cluster's job or a container are fewer than the node has."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *(limit for limit in _core_limits(root) if limit > 0)])


def choose_backend(
    threads: int | None = None,
    device: str = "cpu",
    job: Job = Job(),
    notice: Callable[[str], None] = lambda text: None,
) -> Backend:
    """The back end for "cpu", "gpu" or "auto". CuPy is imported only if a card is wanted and the driver sees one.

    "gpu" is refused if it cannot be had. "auto" then takes the CPU, and tells `notice` why if there is a card.
    """
    cpu = Backend("cpu", threads or usable_cores())
    native.compilers.size = cpu.threads
    if device == "cpu" or (device == "auto" and job.work < LEAST_GPU_WORK):
        return cpu

    from rdsrebin._backends.cuda.gpu import NoCard, NoGpu, open_gpu

    try:
        gpu = open_gpu()
        if job.device_bytes > (free := gpu.free_bytes()):
            raise NoGpu(
                f"the job needs about {job.device_bytes / 1e9:,.1f} GB on the card, and {free / 1e9:,.1f} GB is free. "
                f"{job.remedy}, or take a larger card."
            )
    except NoGpu as reason:
        if device == "gpu":
            raise InputError(f"--device gpu: {reason} --device cpu runs without a GPU.") from reason
        if not isinstance(reason, NoCard):
            notice(f"Using the CPU, since {reason}")
        return cpu
    return gpu.backend


def _core_limits(root: Path) -> Iterator[int]:
    """Limits that need not show in the affinity: Slurm's allocation, and a container's quota in either cgroup form."""
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_CPUS_PER_TASK"])
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = " ".join((root / "sys/fs/cgroup" / name).read_text() for name in files).split()
            yield math.ceil(int(quota) / int(period))
