"""The cache of compiled kernels, and the processes that fill it."""

import os
import platform
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from rdsrebin import RunError
from rdsrebin._backends.cpu import native, workers
from rdsrebin._backends.cpu.machine import Signature

PROGRAM = """
import os, sys, numpy as np
from rdsrebin._backends.cpu import native
before, waits, x = dict(os.environ), [], np.ones(3, "f4")
native.on_compile = lambda: waits.append(1)
result = native.call("spline_fit.squared_error", 0 * x, 0.0, 5 * x, x)
assert "numba" not in sys.modules and os.environ == before
print(round(result, 3), "compiled" if waits else "cached")
"""
NUMBA_SETTINGS = {
    "NUMBA_DISABLE_JIT": "1",
    "NUMBA_CPU_NAME": "generic",
    "NUMBA_BOUNDSCHECK": "1",
    "NUMBA_OPT": "none",
    "NUMBA_NUM_THREADS": "0",
    "NUMBA_DEBUGINFO": "1",
}


def run(cache, cwd=None, **environment):
    environment = os.environ | environment | {"RDSREBIN_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, cwd=cwd, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def test_a_damaged_file_is_compiled_again_and_numbas_own_settings_change_nothing(tmp_path):
    cache = tmp_path / "cache"
    with ThreadPoolExecutor(2) as jobs:  # as the jobs of a batch start together
        assert "9.0 compiled" in (both := list(jobs.map(run, [cache] * 2))) and both[0][:3] == both[1][:3]
    assert run(cache) == "9.0 cached"
    (stored,) = cache.iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-20])
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1\nboundscheck: 1\n")
    assert run(cache, tmp_path, **NUMBA_SETTINGS) == "9.0 compiled"
    assert stored.read_bytes() == whole


def test_numbas_version_is_in_the_key(monkeypatch):
    from importlib.metadata import version

    assert version("numba") in native._numba_version()
    digest = native._source_digest.__wrapped__("linear")
    monkeypatch.setattr(native, "_numba_version", lambda: "another")
    assert native._source_digest.__wrapped__("linear") != digest


@pytest.mark.parametrize(
    "changed", ["compiler", "kernels.projection", "kernels.lanes", "kernels.support", "projection"]
)
def test_each_source_that_a_kernel_is_made_of_is_in_the_key(monkeypatch, changed):
    digest, source = native._source_digest.__wrapped__("projection"), native._source
    monkeypatch.setattr(native, "_source", lambda name: source(name) + "#" * (name == changed))
    assert native._source_digest.__wrapped__("projection") != digest


WIDEST = """
import sys
sys.modules["scipy"] = None
import llvmlite.binding as llvm
from rdsrebin._backends.cpu import compiler
compiler.translate_only()
compiler.processor = lambda: ("skylake-avx512", "")
llvm.TargetMachine.emit_object = lambda machine, code: machine.emit_assembly(code).encode()
types = ("float", "float", "float", "int", "int", ("<i4", 1), ("<f4", 1))
print(compiler.compile_kernel(compiler.Signature("projection.place", types)).decode())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 instructions")
def test_loops_are_vectorised_as_widely_as_the_processor_allows():
    assert b"%zmm" in subprocess.run([sys.executable, "-c", WIDEST], capture_output=True, check=True).stdout


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners of files")
def test_another_users_folder_is_not_trusted(tmp_path, monkeypatch):
    for name in ("RDSREBIN_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert native.cache_folder.__wrapped__() == tmp_path
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert native.cache_folder.__wrapped__() is None


def test_with_no_usable_folder_nothing_is_cached(tmp_path, monkeypatch):
    (blocked := tmp_path / "file").touch()
    for name in ("RDSREBIN_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    monkeypatch.setattr("tempfile.tempdir", str(blocked))
    assert native.cache_folder.__wrapped__() is None


def test_an_array_that_a_kernel_would_misread_is_refused():
    x = np.ones(6, np.float32)
    with pytest.raises(TypeError, match="contiguous"):
        native.call("spline_fit.squared_error", x[::2], 0.0, x, x)


def test_a_kernel_that_does_not_compile_is_reported_with_the_reason():
    with pytest.raises(RunError, match=r"(?s)spline_fit\.distance does not compile.*len\(float64\)"):
        native.call("spline_fit.distance", 1.0, 1.0, 1.0)


def signatures(*names):
    return [Signature(name, ()) for name in names]


@pytest.mark.parametrize("size", [1, 3])
def test_as_many_compile_at_once_as_there_are_threads_and_the_urgent_first(size):
    started, go, entered = [], threading.Event(), threading.Semaphore(0)
    pool = workers.Workers(lambda signature, _: (started.append(signature.kernel), entered.release(), go.wait()))
    pool.size = size
    futures = [pool.request(signature) for signature in signatures(*"abcdefa")]
    assert all(entered.acquire(timeout=30) for _ in range(size)) and not entered.acquire(timeout=0.1)
    pool.request(Signature("f", ()), urgent=True)
    pool.size = 1
    go.set()
    for future in futures:
        future.result(30)
    assert started[size] == "f" and sorted(started) == list("abcdef")


def test_an_interruption_frees_all_that_wait_and_later_requests_are_served(monkeypatch):
    monkeypatch.setattr(workers, "_PROGRAM", "import time; time.sleep(60)")
    pool = workers.Workers(lambda signature, compile: signature.kernel == "later" or compile(signature))
    futures = [pool.request(signature) for signature in signatures("running", "queued")]
    (process,) = pool._processes
    child = eventually(lambda: process._child)
    pool.interrupt()
    assert [type(future.exception(30)) for future in futures] == [KeyboardInterrupt] * 2
    assert child.wait(30) and pool.request(Signature("later", ())).exception(30) is None


@pytest.mark.skipif(sys.platform != "linux", reason="looks for the process in /proc")
def test_a_compiler_does_not_outlive_a_run_that_is_killed(tmp_path):
    environment = os.environ | {"RDSREBIN_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment) as parent:
        child = eventually(lambda: [pid for pid in pids() if status(pid)[1:2] == [str(parent.pid)]])[0]
        eventually(lambda: len(list(Path(f"/proc/{child}/task").iterdir())) > 1)
        parent.send_signal(signal.SIGKILL)
    eventually(lambda: status(child)[:1] in ([], ["Z"]))
    assert list(tmp_path.iterdir()) == []


def pids():
    return [folder.name for folder in Path("/proc").glob("[0-9]*")]


def status(pid):
    """The state of a process, its parent's number, and so on."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def eventually(find):
    for _ in range(1000):
        if found := find():
            return found
        time.sleep(0.03)
    raise TimeoutError
