"""NVRTC compiles the kernels for real cards. That needs CuPy and the compiler, but no driver."""

import re

import pytest
from support.stand_in.real_cupy import real_cupy

from rdsrebin._backends.cuda.launch import signatures, source

CARDS = {"P100": 60, "A100": 80, "B200": 100}
"""The oldest that is supported, a common one and a new one."""


@pytest.mark.parametrize("card", CARDS)
def test_every_kernel_compiles_without_a_warning(card):
    cuda = real_cupy().cuda
    nvrtc = cuda.nvrtc
    try:
        targets = nvrtc.getSupportedArchs()
    except RuntimeError:
        pytest.skip("NVRTC is not installed; the extra `test-cuda` brings it")
    if CARDS[card] not in targets:
        pytest.skip(f"NVRTC {nvrtc.getVersion()} cannot compile for the {card}")
    # As CuPy compiles, but for a named card. Running out of registers would be a warning.
    options = [f"-arch=sm_{CARDS[card]}", "-ftz=true", "--std=c++17", "--device-as-default-execution-space"]
    options += ["--ptxas-options=--warn-on-spills"]
    program = nvrtc.createProgram(source(), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        machine_code = nvrtc.getCUBIN(program)
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
        nvrtc.destroyProgram(program)
    assert not [line for line in log.splitlines() if "warning" in line and "Architectures prior" not in line]
    assert {name.decode() for name in re.findall(rb"\0\.text\.(\w+)", machine_code)} == set(signatures())
