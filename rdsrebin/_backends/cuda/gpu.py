"""Opens the GPU, or says why it cannot be used and what to do about it."""

import os
import sys
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu.native import cache_folder
from rdsrebin._backends.cuda import driver
from rdsrebin._backends.cuda.launch import launch

_OLDEST_CUDA = 12
_OLDEST_CARD = 60
"""The compute capability from which a card adds doubles atomically."""
_INSTALL = "run `pip install 'rdsrebin[cuda12]'`"
_REINSTALL = f"Uninstall every cupy package, then {_INSTALL}."


class NoGpu(Exception):
    """The cause, which starts in lower case, and the remedy."""


class NoCard(NoGpu):
    """This process sees no GPU at all, as opposed to one that is not set up."""


@dataclass(frozen=True)
class Gpu:
    """A card on which a kernel has run."""

    backend: Backend
    description: str
    """The card, the driver, CuPy and the compiler."""

    def free_bytes(self) -> int:
        """What the card has free, and what CuPy holds for reuse."""
        cupy = self.backend.xp
        return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def open_gpu() -> Gpu:
    """CuPy's current device: the first that CUDA_VISIBLE_DEVICES lists. Raises `NoGpu`."""
    supported = _driver_version()
    cupy = _import_cupy()
    facts = [f"driver for CUDA {_dotted(supported)}"]
    try:
        _check_toolkit(cupy, supported, facts)
        # One host thread is enough to keep the device's queue full.
        backend = Backend("cuda", 1, cupy)
        _probe(backend)
    except NoGpu as refusal:
        raise NoGpu(f"{refusal} Found: {'; '.join(facts)}.") from None
    except Exception as error:  # CuPy raises many kinds, from ImportError to its compiler's own.
        busy = isinstance(error, MemoryError) or any(word in str(error) for word in ("Unavailable", "MemoryAlloc"))
        remedy = "Another process may hold the card; see nvidia-smi." if busy else f"The toolkit is wrong. {_REINSTALL}"
        raise NoGpu(f"a test kernel does not run ({_gist(error)}). {remedy} Found: {'; '.join(facts)}.") from error
    return Gpu(backend, "; ".join(facts))


def cupy_settings() -> dict[str, str]:
    """The environment that keeps CuPy's compiled kernels beside ours, unless the user has placed them.

    CuPy makes its folder in the home as it is imported, and fails to import if it cannot.
    """
    if chosen := os.environ.get("CUPY_CACHE_DIR"):
        return {"CUPY_CACHE_DIR": chosen}
    if folder := cache_folder():
        return {"CUPY_CACHE_DIR": str(folder / "cupy")}
    return {"CUPY_CACHE_DIR": os.sep, "CUPY_CACHE_IN_MEMORY": "1"}  # a folder that exists, and is never written


def _driver_version() -> tuple[int, int]:
    found = driver.find_driver()
    if found is None:
        raise NoCard(
            f"there is no NVIDIA driver for CUDA ({driver.LIBRARY} does not load). Run on a machine with an NVIDIA "
            "card and its driver; a container needs --gpus (Docker) or --nv (Apptainer)."
            + ("" if _has_cupy() else f" CuPy is not installed either: {_INSTALL}.")
        )
    if found.fault:
        raise NoGpu(
            f"the NVIDIA driver does not start (CUDA error {found.fault}). See what nvidia-smi says; "
            "a driver that was updated needs a reboot."
        )
    if not found.devices:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        hint = "" if visible is None else f" (CUDA_VISIBLE_DEVICES is '{visible}')"
        raise NoCard(f"the driver sees no CUDA device{hint}. On a cluster, ask for one with the job, as in --gpus=1.")
    if found.version[0] < _OLDEST_CUDA:
        raise NoGpu(
            f"the driver supports only CUDA {_dotted(found.version)}. Update it to one for CUDA {_OLDEST_CUDA}."
        )
    return found.version


def _has_cupy() -> bool:
    return sys.modules["cupy"] is not None if "cupy" in sys.modules else find_spec("cupy") is not None


def _import_cupy() -> Any:
    if not _has_cupy():
        raise NoGpu(f"CuPy is not installed. To use the card, {_INSTALL}.")
    if "cupy" not in sys.modules:
        os.environ.update(cupy_settings())
    try:
        return import_module("cupy")
    except Exception as error:
        about_folder = isinstance(error, OSError) and error.filename
        remedy = "Set CUPY_CACHE_DIR to a folder that can be written." if about_folder else _REINSTALL
        raise NoGpu(f"CuPy does not load ({_gist(error)}). {remedy}") from error


def _check_toolkit(cupy: Any, supported: tuple[int, int], facts: list[str]) -> None:
    """Hold CuPy's CUDA, the card and the compiler against each other, adding each to `facts` once it is known."""
    runtime = cupy.cuda.runtime
    built_for = driver.cuda_version(runtime.runtimeGetVersion())
    facts.append(f"CuPy {cupy.__version__} for CUDA {_dotted(built_for)}")
    if built_for[0] > supported[0]:
        raise NoGpu(f"CuPy's CUDA toolkit is too new for the driver. {_REINSTALL}")

    card = runtime.getDeviceProperties(runtime.getDevice())
    capability = 10 * card["major"] + card["minor"]
    size = f"{card['totalGlobalMem'] / 1e9:.0f} GB"
    facts.insert(0, f"{card['name'].decode()}, {size}, compute capability {card['major']}.{card['minor']}")
    if capability < _OLDEST_CARD:
        raise NoGpu(f"the card is too old. Use one of compute capability {_OLDEST_CARD / 10} or more.")

    compiler = cupy.cuda.nvrtc
    facts.append(f"compiler NVRTC {_dotted(compiler.getVersion())}")
    if capability < min(compiler.getSupportedArchs()):
        raise NoGpu(
            "the CUDA toolkit's compiler no longer supports this card. Make a new environment without CUDA 13, "
            f"which packages such as PyTorch bring along, and {_INSTALL}."
        )


def _probe(backend: Backend) -> None:
    """Run one of our kernels, CuPy's own, its FFT and its matrix product, since each needs another library."""
    xp, total = backend.xp, backend.xp.zeros(1)
    launch(backend, "probe", 1000, total, 2.0)
    ones = xp.ones((4, 4), np.float32)
    answers = float(total.sum()), float(abs(backend.fft.rfftn(ones @ ones)).sum())
    if not np.allclose(answers, (999_000, 64)):
        raise NoGpu(f"a test kernel gives a wrong answer. {_REINSTALL}")


def _dotted(version: tuple[int, int]) -> str:
    return f"{version[0]}.{version[1]}"


def _gist(error: Exception) -> str:
    """The line that matters in what may be a page of text."""
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))] or [type(error).__name__]
    return next((line for line in lines if "rror:" in line and not line.endswith(":")), lines[0]).rstrip(".")[:200]
