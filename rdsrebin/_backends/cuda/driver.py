"""What NVIDIA's driver says by itself. Asking it needs no CuPy, and costs nothing where there is none."""

import ctypes
import sys
from dataclasses import dataclass

LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_STUB_LIBRARY, _NO_DEVICE = 34, 100


@dataclass(frozen=True)
class Driver:
    version: tuple[int, int]
    """The newest CUDA that it supports."""
    devices: int
    """Those that this process may see."""
    fault: int = 0
    """CUDA's error number, if the driver does not start."""


def find_driver() -> Driver | None:
    try:
        library = ctypes.CDLL(LIBRARY)
    except OSError:
        return None
    version, devices = ctypes.c_int(), ctypes.c_int()
    library.cuDriverGetVersion(ctypes.byref(version))
    status = library.cuInit(0) or library.cuDeviceGetCount(ctypes.byref(devices))
    if status == _STUB_LIBRARY:  # the toolkit's placeholder, which is only for linking
        return None
    return Driver(cuda_version(version.value), devices.value, 0 if status == _NO_DEVICE else status)


def cuda_version(number: int) -> tuple[int, int]:
    """(12, 4) from CUDA's 12040."""
    return number // 1000, number % 1000 // 10
