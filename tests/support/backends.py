"""Fixtures that run a test on each back end. A real GPU joins by itself wherever there is one."""

from contextlib import contextmanager
from functools import cache

import pytest

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cuda import gpu as cuda
from rdsrebin._backends.cuda import launch


@contextmanager
def kernels_run():
    """Gives the set of the kernels that run meanwhile: "module.function" for the CPU's, plain names for CUDA's."""
    names = set()

    def noting(name, function):
        return lambda *arguments: (names.add(name), function(*arguments))[1]

    with pytest.MonkeyPatch.context() as patch:
        bind, compiled = native.bind, launch._compiled
        patch.setattr(native, "bind", lambda name, *arguments: noting(name, bind(name, *arguments)))
        patch.setattr(launch, "_compiled", lambda xp, name: noting(name, compiled(xp, name)))
        yield names


@contextmanager
def running(*kernels):
    """Fails unless these kernels run meanwhile. Without it, array code in their place would pass any comparison."""
    with kernels_run() as names:
        yield
    assert names >= set(kernels), f"{sorted(set(kernels) - names)} did not run"


@cache
def _real_gpu():
    try:
        return cuda.open_gpu().backend
    except cuda.NoGpu as reason:
        return f"no GPU: {reason}".partition(". ")[0]


def _backend(name, request):
    if name == "stand-in":
        request.getfixturevalue("ledger")
        return cuda.open_gpu().backend
    if name != "gpu":
        return Backend(name, 2)
    if isinstance(found := _real_gpu(), str):
        pytest.skip(found)
    return found


@pytest.fixture
def ledger(monkeypatch):
    """Puts the stand-in in the place of CuPy and a card, and gives the account of what it is asked to do.

    Where CuPy is installed, every call that the test made is afterwards held against it.
    """
    from support.stand_in import cupy, real_cupy

    has_cupy = real_cupy.installed()
    yield cupy.install(monkeypatch)
    assert not (has_cupy and real_cupy.unsupported(cupy.Device.calls))


@pytest.fixture(params=["array", "cpu", "stand-in", "gpu"])
def backend(request):
    """Every back end. Pass arrays through its `to_device` and `to_host`."""
    return _backend(request.param, request)


@pytest.fixture(params=["stand-in", "gpu"])
def gpu(request):
    """The CUDA back end, on the stand-in and on a real card. Meanwhile `--device gpu` takes the same."""
    return _backend(request.param, request)
