"""The stand-in proves something only if it refuses what CuPy refuses, and notices each transfer."""

import numpy as np
import pytest
from support.stand_in.cupy import cupy
from support.stand_in.real_cupy import real_cupy, unsupported

HOST = np.ones(3)
MISTAKES = {
    "device + host": lambda a: a + HOST,
    "host * device": lambda a: HOST * a,
    "device + list": lambda a: cupy.maximum(a, [1, 2, 3]),
    "assigning a host array": lambda a: a.__setitem__(..., HOST),
    "assigning to a host array": lambda a: HOST.copy().__setitem__(..., a),
    "a host index": lambda a: a[np.arange(2)],
    "a list as index": lambda a: a[[0, 1]],
    "implicit conversion": np.asarray,
    "a ufunc of NumPy": np.exp,
    "a function of NumPy": np.linalg.norm,
    "a host array for CuPy": lambda a: cupy.stack([a, HOST]),
    "a sum as a length": lambda a: range(a.astype(int).sum()),
    "a function that CuPy lacks": lambda a: cupy.insert(a, 0, 1),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_it_refuses(mistake):
    with pytest.raises((TypeError, AttributeError)):
        MISTAKES[mistake](cupy.ones(3))


def test_it_counts_each_transfer_and_hidden_wait(ledger):
    values = cupy.asarray(np.arange(4))
    total = (values * np.float32(2)).sum()
    assert (ledger.uploads, ledger.downloads) == (1, 0)
    assert total == 12 and float(total) == 12 and len(values[values > 1]) == 2 and len(cupy.bincount(values)) == 4
    assert ledger.downloads == 4


def test_it_follows_the_memory_in_use(ledger):
    view = cupy.zeros(1000)[::2]
    assert ledger.bytes_held == 8000
    del view
    assert (ledger.bytes_held, ledger.peak_bytes) == (0, 8000)


def test_calls_that_only_numpy_takes_are_found_out():
    real_cupy()
    good = {("ndarray.sum", 1, ("axis",)), ("add.at", 3, ()), ("maximum", 2, ("out",)), ("cupyx.scipy.fft.dctn", 1, ())}
    bad = {
        ("ndarray.max", 1, ("initial",)),
        ("take", 2, ("mode",)),
        ("exp", 1, ("where",)),
        ("ndarray.data_", None, None),
    }
    assert not unsupported(good)
    assert len(unsupported(bad)) == len(bad)
