"""What `doctor` reports: versions, threads and the GPU, and a small fit on each device."""

import os
import platform
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from rdsrebin._backends.choice import usable_cores
from rdsrebin._backends.cpu import machine, native
from rdsrebin._backends.cuda.gpu import NoGpu, cupy_settings, open_gpu
from rdsrebin._errors import describe
from rdsrebin._events import MM_PER_PS
from rdsrebin._io.memory import available_bytes
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.sensitivity import LorSensitivity
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import from_keywords, make_settings
from rdsrebin._types import Array
from rdsrebin._version import __version__

TOLERANCE = 0.01
"""Rounding may stop a solver one test earlier, or move the chosen λ a little. A faulty kernel does far more."""

_FIXED = {"lam": 1, "aspect": 2}
_VOLUME = {**_FIXED, "z_aspect": 1, "slices": 3, "z_range": (-20, 20)}
CASES: dict[str, dict[str, Any]] = {
    "automatic λ and FBP": {"recon": "fbp"},
    "a volume and EM-TV": {**_VOLUME, "recon": "em-tv", "tv_weight": 1},
    "oblique LORs with TOF": {**_VOLUME, "recon": "em-tv", "tv_weight": 1, "oblique": True, "tof_fwhm": 100},
    "quadratic splines and APGD": {**_FIXED, "degree": 2, "knots": "12x16", "solver": "apgd", "max_iterations": 5},
    "the LORs of crystals": {**_FIXED, "lattice": True},
}
"""Between them they run every CUDA kernel. `lattice` and `oblique` stand for inputs; other keys are settings."""


def difference(case: str) -> float:
    """The relative RMS difference between the devices, in the sinogram or the image, whichever is larger."""
    on_cpu, on_gpu = (_results(device, **CASES[case]) for device in ("cpu", "gpu"))
    return float(np.max([np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in zip(on_cpu, on_gpu, strict=True)]))


def _results(device: str, lattice: bool = False, oblique: bool = False, **options: Any) -> list[Array]:
    sensitivity = np.tile(1 + 0.5 * np.cos(np.arange(24)), (16, 1))
    given = {
        "events": _oblique_events() if oblique else blob_events(),
        "sensitivity": sensitivity,
        "radius": 64,
        "device": device,
        **options,
    }
    settings, monitor = make_settings(from_keywords(given)), Monitor()
    inputs = load_inputs(settings, monitor)
    if lattice:
        theta, s = np.random.default_rng(1).uniform((0, -64), (np.pi, 64), (4000, 2)).T
        inputs = replace(inputs, sensitivity=LorSensitivity(theta, s, np.full((1, len(s)), 0.1), np.zeros(1), 1.0))
    (fit,) = fit_study(settings, inputs, monitor)[1]
    return [fit.sinogram, fit.image.values] if fit.image else [fit.sinogram]


def blob_events(count: int = 10_000) -> dict[str, Array]:
    """Lines through a blob that is off every axis."""
    rng = np.random.default_rng(0)
    x, y, z = rng.normal((20, -10, 4), (12, 7, 6), (count, 3)).T
    angle = rng.uniform(0, 2 * np.pi, count)
    dx, dy = 100 * np.cos(angle), 100 * np.sin(angle)
    return {"x1": x - dx, "y1": y - dy, "z1": z, "x2": x + dx, "y2": y + dy, "z2": z}


def _oblique_events() -> dict[str, Array]:
    """Those lines tilted about the blob, with their ends moved along so that the blob is where TOF says."""
    flat, rng = blob_events(), np.random.default_rng(2)
    start, end = (np.stack([flat[axis + side] for axis in "xyz"]) for side in "12")
    half, along = (end - start) / 2, rng.normal(0, 0.1, len(flat["z1"]))
    half[2] = rng.uniform(-12, 12, len(along))
    middle = (start + end) / 2 - along * half
    ends = zip(("x1", "y1", "z1", "x2", "y2", "z2"), (*(middle - half), *(middle + half)), strict=True)
    return dict(ends) | {"tof": along * np.linalg.norm(half, axis=0) / MM_PER_PS}


_OPTIONAL = ("uproot", "petsird", "pydicom", "submitit", "cupy-cuda12x", "cupy-cuda13x", "cupy")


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
    yield Finding("Processor", machine.processor()[0])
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

    for case in CASES:
        try:
            gap = difference(case)
        except Exception as error:
            yield Finding("GPU check", f"FAILED for {case}: {describe(error)}", failed=True)
        else:
            verdict = "passed" if gap < TOLERANCE else "FAILED"
            yield Finding("GPU check", f"{verdict} for {case}: {gap:.1e} from the CPU", failed=verdict != "passed")
