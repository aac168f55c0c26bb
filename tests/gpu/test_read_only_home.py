"""In a container, the home and the installation may both be read-only."""

import os
import subprocess
import sys

import pytest
from support.stand_in.real_cupy import real_cupy


@pytest.fixture
def run_homeless(tmp_path):
    """Runs Python with a home that is a file, in which not even root can make a folder."""
    (tmp_path / "home").touch()
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = kept | {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(script):
        done = subprocess.run([sys.executable, "-B", "-c", script], env=environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


NO_FOLDER = "import tempfile; tempfile.tempdir = __import__('os').environ['HOME']\n"


@pytest.mark.parametrize("prelude", ["", NO_FOLDER], ids=["a temporary folder", "no folder at all"])
def test_cupy_loads(run_homeless, tmp_path, prelude):
    real_cupy()
    script = (
        "import os; from rdsrebin._backends.cuda import gpu; gpu._import_cupy(); print(os.environ['CUPY_CACHE_DIR'])"
    )
    assert run_homeless(prelude + script) == (os.sep if prelude else f"{tmp_path}/rdsrebin-{os.getuid()}/cupy")


def test_cpu_kernels_run_with_no_cache(run_homeless):
    script = """
import numpy as np
from rdsrebin._backends.cpu import native
zeros, ones = np.zeros(3, np.float32), np.ones(3, np.float32)
print(native.cache_folder(), round(native.call("spline_fit.squared_error", zeros, 0.0, ones, ones)))
"""
    assert run_homeless(NO_FOLDER + script) == "None -3"
