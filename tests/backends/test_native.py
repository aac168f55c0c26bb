"""The cache of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest

from rdsrebin._backends.cpu import native

PROGRAM = """
import sys, numpy as np
from rdsrebin._backends.cpu import native
x = np.ones(3, "f4")
print(round(native.call("score.squared_error", 0 * x, 0.0, 5 * x, x), 3), "numba" in sys.modules)
"""


def run(**environment):
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_second_run_needs_no_numba_and_a_damaged_file_is_compiled_again(tmp_path):
    assert [run(RDSREBIN_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [["9.0", "True"], ["9.0", "False"]]
    (stored,) = tmp_path.iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-20])
    assert [run(RDSREBIN_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [["9.0", "True"], ["9.0", "False"]]


def test_with_no_usable_folder_nothing_is_cached(tmp_path, monkeypatch):
    (blocked := tmp_path / "file").touch()
    for name in ("RDSREBIN_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    monkeypatch.setattr("tempfile.tempdir", str(blocked))
    assert native.cache_folder.__wrapped__() is None


def test_an_array_that_a_kernel_would_misread_is_refused():
    x = np.ones(6, np.float32)
    with pytest.raises(TypeError, match="contiguous"):
        native.call("score.squared_error", x[::2], 0.0, x, x)
