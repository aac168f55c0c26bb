"""Runs CUDA C on the host, one thread after another, behind the interface of CuPy's RawModule."""

import ctypes
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support.stand_in.arrays import Device, DeviceArray, unwrapped

COMPILER = shutil.which("g++") or shutil.which("clang++")
FLAGS = ["-std=c++17", "-O3", "-shared", "-fPIC", "-Wall", "-Werror", "-Wno-unknown-pragmas"]
backwards = False
"""The order in which threads run. A kernel with a race gives another result in the other."""


def require_compiler():
    if not COMPILER:
        pytest.skip("running the CUDA kernels on the host needs g++ or clang++")


class RawModule:
    def __init__(self, *, code):
        entries = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", code, re.MULTILINE))
        text = Path(__file__).with_name("cuda_on_host.h").read_text() + code + entries
        with tempfile.TemporaryDirectory() as folder:
            command = [COMPILER, *FLAGS, "-x", "c++", "-", "-o", f"{folder}/kernels.so"]
            done = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
            assert done.returncode == 0, done.stderr
            self._library = ctypes.CDLL(f"{folder}/kernels.so")

    def get_function(self, name):
        describe, run = self._library[f"describe_{name}"], self._library[f"run_{name}"]
        describe.restype = ctypes.c_char_p
        declared = describe().decode().split()

        def launch(grid, block, arguments):
            (blocks,), (threads,) = grid, block
            assert isinstance(arguments, tuple) and 0 < blocks < 2**31 and 0 < threads <= 1024
            cells = [_packed(value, kind) for value, kind in zip(arguments, declared, strict=True)]
            Device.ledger.launches[name] += 1
            run(blocks, threads, backwards, (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells)))

        return launch


def _packed(value, kind):
    """An argument's bytes, if it is what the C++ compiler says that the kernel takes, such as "*f4" or "i8"."""
    if isinstance(value, DeviceArray):
        values = unwrapped(value)
        assert kind == f"*{values.dtype.str[1:]}" and values.flags.c_contiguous, f"{values.dtype} array for {kind}"
        return np.array(values.ctypes.data, np.uintp)
    assert isinstance(value, np.generic), f"{type(value).__name__} for {kind}"
    is_null = kind[0] == "*" and value.dtype == np.uintp and value == 0
    assert is_null or kind == value.dtype.str[1:], f"{value.dtype} for {kind}"
    return np.array(value)
