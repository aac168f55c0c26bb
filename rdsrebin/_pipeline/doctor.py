"""What this installation is made of, and whether its GPU works."""

import os
import platform
import re
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

from rdsrebin._backends.choice import usable_cores
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cuda.gpu import NoGpu, cupy_settings, open_gpu
from rdsrebin._errors import describe
from rdsrebin._io.memory import available_bytes
from rdsrebin._version import __version__

_OPTIONAL = ("uproot", "petsird", "submitit", "cupy-cuda12x", "cupy-cuda13x", "cupy")


class Finding(NamedTuple):
    topic: str
    text: str
    failed: bool = False


def examine(needs_gpu: bool) -> Iterator[Finding]:
    """The findings, each as soon as it is known. Having no GPU is a failure only if one is needed."""
    yield Finding("rdsrebin", __version__)
    yield Finding("Python", f"{platform.python_version()} on {platform.platform()}")
    yield Finding("Packages", _versions(_required()))
    yield Finding("Optional", _versions(_OPTIONAL) or "none installed")
    yield Finding("Processor", native.processor()[0])
    yield Finding("Threads", f"{usable_cores()} for this process, of {os.cpu_count()} on the machine")
    if (room := available_bytes()) is not None:
        yield Finding("Memory", f"{room / 1e9:,.1f} GB free")
    yield from _caches()
    yield from _gpu(needs_gpu)


def _required() -> list[str]:
    try:
        requirements = metadata.requires("rdsrebin") or []
    except metadata.PackageNotFoundError:  # run from a bare checkout
        requirements = []
    return [re.split(r"[^\w-]", line)[0] for line in requirements if "extra ==" not in line]


def _versions(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(f"{name} {found.version}" for name in names for found in metadata.distributions(name=name))


def _caches() -> Iterator[Finding]:
    nowhere = "none can be written, so every run compiles its kernels. Set RDSREBIN_CACHE_DIR."
    yield Finding("CPU cache", str(native.cache_folder() or nowhere))
    cupy = cupy_settings()
    yield Finding("GPU cache", nowhere if "CUPY_CACHE_IN_MEMORY" in cupy else cupy["CUPY_CACHE_DIR"])


def _gpu(needed: bool) -> Iterator[Finding]:
    try:
        gpu = open_gpu()
    except NoGpu as reason:
        yield Finding("GPU", f"none can be used: {reason}", failed=needed)
        yield Finding("GPU check", "not run")
        return
    yield Finding("GPU", f"{gpu.description}; {gpu.free_bytes() / 1e9:,.1f} GB free")

    from rdsrebin._pipeline.self_check import CASES, TOLERANCE, difference

    for case in CASES:
        try:
            gap = difference(case)
        except Exception as error:
            yield Finding("GPU check", f"FAILED for {case}: {describe(error)}", failed=True)
        else:
            verdict = "passed" if gap < TOLERANCE else "FAILED"
            yield Finding("GPU check", f"{verdict} for {case}: {gap:.1e} from the CPU", failed=verdict != "passed")
