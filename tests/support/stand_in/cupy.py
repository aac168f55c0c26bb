"""A strict stand-in for the part of CuPy that rdsrebin uses. Nothing here runs on a GPU.

It offers only the functions listed below. Each call is noted, so that it can be held against the real
CuPy's signature, and each transfer is counted.
"""

import sys
from types import SimpleNamespace

import numpy as np
import scipy.fft
from support.stand_in import kernels
from support.stand_in.arrays import Device, DeviceArray, Ledger, download, forwarded, on_device, operand, unwrapped

from rdsrebin._backends.cuda import driver

CREATING = "arange eye full linspace ones zeros"
ELEMENTWISE = """abs add arccos arctan2 cos divide exp expm1 floor hypot isfinite log log1p maximum minimum multiply
    rint sin sqrt square subtract"""
ON_AN_ARRAY = """ascontiguousarray broadcast_to clip cumsum diff full_like meshgrid moveaxis nan_to_num ones_like
    pad repeat roll sort take where zeros_like fft.rfft2 fft.irfft2 linalg.norm"""
ON_TWO_ARRAYS = "matmul tensordot vdot"
ON_A_LIST = "concatenate stack"
WAITING = "bincount flatnonzero linalg.eigh"
"""These make the host wait for the device."""
SCIPY_FFT = "dct dctn idct idctn irfft irfftn rfft rfftn"


class Namespace(SimpleNamespace):
    __hash__, __eq__ = object.__hash__, object.__eq__

    def __getattr__(self, name):
        raise AttributeError(f"the stand-in for CuPy has no {name!r}; if CuPy has, add it in {__file__}")


def _checked(name, function, arrays=lambda arguments: (), waits=False):
    """`function`, refusing anything but device arrays among the arguments that `arrays` picks."""

    def call(*arguments, **keywords):
        if not all(isinstance(value, DeviceArray) for value in arrays(arguments)):
            raise TypeError(f"{name} needs device arrays")
        Device.ledger.downloads += waits
        return forwarded(name, function, arguments, keywords)

    return call


def _elementwise(name):
    def call(*arguments, **keywords):
        for value in arguments:
            operand(value)
        return forwarded(name, getattr(np, name), arguments, keywords)

    return call


def _noted(name, function):
    def call(*arguments, **keywords):
        Device.calls.add((name, len(arguments), tuple(sorted(keywords))))
        return function(*arguments, **keywords)

    return call


def _asarray(values, dtype=None):
    if isinstance(values, DeviceArray):
        return on_device(np.asarray(unwrapped(values), dtype))
    Device.ledger.uploads += 1
    return on_device(np.array(values, dtype))


def _empty(shape, dtype=float):
    """Full of values that spoil any result which reads them."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 113, dtype)


def _add_at(target, indices, values):
    if target.dtype not in (np.int32, np.float32, np.float64, np.uint32, np.uint64):
        raise TypeError(f"CuPy cannot add {target.dtype} atomically")
    np.add.at(target, indices, values)


def _build():
    module = Namespace(__version__="stand-in", __spec__=None, fft=Namespace(), linalg=Namespace(), ndarray=DeviceArray)
    groups = [(CREATING, lambda _: ()), (ON_A_LIST, lambda arguments: arguments[0])]
    groups += [(f"{ON_AN_ARRAY} {WAITING}", lambda arguments: arguments[:1])]
    groups += [(ON_TWO_ARRAYS, lambda arguments: arguments[:2])]
    for names, arrays in groups:
        for path in names.split():
            part, _, name = path.rpartition(".")
            ours, numpys = (getattr(root, part) if part else root for root in (module, np))
            setattr(ours, name, _checked(path, getattr(numpys, name), arrays, path in WAITING.split()))
    vars(module).update({name: _elementwise(name) for name in ELEMENTWISE.split()})
    module.add.at = _checked("add.at", _add_at, lambda arguments: arguments[:1])
    module.empty = _checked("empty", _empty)
    module.empty_like = _checked("empty_like", lambda like: _empty(like.shape, like.dtype), lambda given: given)
    module.asarray = _noted("asarray", _asarray)
    module.asnumpy = _noted("asnumpy", lambda values: download(values) if isinstance(values, DeviceArray) else values)
    module.RawModule = _noted("RawModule", kernels.RawModule)
    module.get_default_memory_pool = _noted("get_default_memory_pool", lambda: Namespace(free_bytes=lambda: 0))
    return module


cupy = _build()
_scipy_fft = Namespace(__spec__=None)
for _name in SCIPY_FFT.split():
    setattr(_scipy_fft, _name, _checked(f"cupyx.scipy.fft.{_name}", getattr(scipy.fft, _name), lambda given: given[:1]))


def new_ledger():
    Device.ledger = Ledger()
    return Device.ledger


def install(monkeypatch, cuda=12090, capability=80, oldest_target=50, free_bytes=8e9):
    """Make this process see a driver for CUDA 12.9, one card, and the stand-in as CuPy. Returns a new ledger."""
    kernels.require_compiler()
    card = {"name": b"Stand-in", "major": capability // 10, "minor": capability % 10, "totalGlobalMem": 8e9}
    answers = {
        "runtime.runtimeGetVersion": lambda: cuda,
        "runtime.getDevice": lambda: 0,
        "runtime.getDeviceProperties": lambda device: card,
        "runtime.memGetInfo": lambda: (free_bytes, 8e9),
        "nvrtc.getVersion": lambda: (13, 0) if oldest_target > 70 else (12, 9),
        "nvrtc.getSupportedArchs": lambda: (oldest_target, 90),
    }
    cupy.cuda = Namespace(runtime=Namespace(), nvrtc=Namespace())
    for path, answer in answers.items():
        part, name = path.split(".")
        setattr(getattr(cupy.cuda, part), name, _noted(f"cuda.{path}", answer))
    monkeypatch.setattr(driver, "find_driver", lambda: driver.Driver((12, 9), 1))
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "cupyx.scipy.fft", _scipy_fft)
    Device.calls.clear()
    return new_ledger()
