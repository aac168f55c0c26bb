"""Which device a run takes, and what it says when it cannot have the GPU."""

import os
import subprocess
import sys

import pytest
from support import small_scan
from support.stand_in import cupy as stand_in
from support.stand_in import kernels

from rdsrebin._backends import choice
from rdsrebin._backends.choice import LEAST_GPU_WORK, Job, choose_backend
from rdsrebin._backends.cuda import driver, gpu
from rdsrebin._backends.cuda.driver import Driver
from rdsrebin._errors import InputError, describe
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pipeline.steps.device import job_of
from rdsrebin._settings import Settings

LARGE = Job(LEAST_GPU_WORK, 10**9)


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def with_driver(found):
    return lambda patch: patch.setattr(driver, "find_driver", lambda: found)


def broken_import(error):
    return lambda patch: patch.setattr(gpu, "import_module", raising(error))


NO_CUFFT = ImportError("\n=====\nFailed to import.\n\nOriginal error:\n  ImportError: libcufft.so.11: not found\n====")
FAULTS = {
    "no driver": (with_driver(None), "no NVIDIA driver.*--nv"),
    "no device": (with_driver(Driver((12, 4), 0)), "no CUDA device.*--gpus=1"),
    "driver out of step": (with_driver(Driver((12, 4), 0, 803)), "error 803.*reboot"),
    "old driver": (with_driver(Driver((11, 8), 1)), r"only CUDA 11\.8\. Update"),
    "no CuPy": (lambda patch: patch.setitem(sys.modules, "cupy", None), r"CuPy is not installed.*\[cuda12\]"),
    "broken CuPy": (broken_import(NO_CUFFT), r"not load \(ImportError: libcufft.so.11: not found\)\. Uninstall"),
    "no cache": (broken_import(PermissionError(13, "Permission denied", "/cache")), "/cache.*Set CUPY_CACHE_DIR"),
    "new toolkit": (lambda patch: stand_in.install(patch, cuda=13000), r"too new.*CUDA 12\.9; CuPy .* CUDA 13\.0"),
    "old card": (lambda patch: stand_in.install(patch, capability=52), r"too old.*capability 5\.2"),
    "V100 with CUDA 13": (
        lambda patch: stand_in.install(patch, capability=70, oldest_target=75),
        r"no longer supports this card.*PyTorch.*capability 7\.0; driver for CUDA 12\.9.*NVRTC 13\.0",
    ),
    "no compiler": (lambda patch: patch.setattr(gpu, "launch", raising(RuntimeError("no libnvrtc"))), "nvrtc.*toolkit"),
    "busy card": (lambda patch: patch.setattr(gpu, "launch", raising(MemoryError())), "Another process"),
    "idle kernel": (lambda patch: patch.setattr(gpu, "launch", lambda *arguments: None), "wrong answer"),
    "small card": (lambda patch: stand_in.install(patch, free_bytes=5e8), r"about 1\.0 GB .* 0\.5 GB is free"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_gpu_is_refused_with_cause_and_remedy_where_auto_takes_the_cpu(ledger, monkeypatch, fault):
    arrange, message = FAULTS[fault]
    arrange(monkeypatch)
    with pytest.raises(InputError, match=f"^--device gpu: .*{message}.*--device cpu"):
        choose_backend(1, "gpu", LARGE)
    notices = []
    assert choose_backend(1, "auto", LARGE, notices.append).device == "cpu"
    assert len(notices) == (fault not in ("no driver", "no device"))


def test_auto_takes_the_gpu_for_large_jobs_alone(ledger):
    assert choose_backend(1, "cpu", LARGE).device == choose_backend(1, "auto", Job(1000)).device == "cpu"
    assert not ledger.launches
    assert choose_backend(1, "auto", LARGE).device == choose_backend(1, "gpu", Job(1000)).device == "gpu"
    assert ledger.launches == {"probe": 2}


@pytest.mark.parametrize(
    ("slices", "options", "fits", "large"),
    [
        (1, {"recon": "fbp"}, True, False),
        (64, {}, True, True),
        (64, {"recon": "fbp"}, False, False),
        (4, {"recon": "tv"}, False, True),
    ],
)
def test_what_counts_as_large(slices, options, fits, large):
    job = job_of(Settings(**options), SinogramGrid(256, 256, 100.0, slices, (0, 1)), fits * slices * 256**2)
    assert (job.work >= LEAST_GPU_WORK) == large


def test_a_job_too_large_for_the_card_is_refused_before_any_work(ledger, monkeypatch, cli, tmp_path):
    ledger = stand_in.install(monkeypatch, free_bytes=1e8)
    small_scan.write_scan()
    done = cli("fit", "events.h5", *small_scan.FLAGS, "--device", "gpu", "--out", "out", code=2)
    assert "Use fewer --slices or --knots" in done.stderr
    assert set(ledger.launches) == {"probe"} and not list(tmp_path.glob("out/*"))


def test_failures_on_the_card_name_the_way_out():
    for base, cause in ((MemoryError, "GPU ran out of memory"), (RuntimeError, "GPU failed: lost")):
        message = describe(type("Error", (base,), {"__module__": "cupy.cuda"})("lost"))
        assert cause in message and "--device cpu" in message


@pytest.mark.parametrize(
    ("status", "found"),
    [(0, Driver((12, 4), 3)), (100, Driver((12, 4), 0)), (803, Driver((12, 4), 0, 803)), (34, None)],
)
def test_the_driver_is_asked_through_its_c_interface(tmp_path, monkeypatch, status, found):
    kernels.require_compiler()
    code = f"""extern "C" {{
        int cuInit(unsigned flags) {{ return flags ? 1 : {status}; }}
        int cuDriverGetVersion(int* version) {{ *version = 12040; return 0; }}
        int cuDeviceGetCount(int* count) {{ *count = 3; return 0; }}
    }}"""
    monkeypatch.setattr(driver, "LIBRARY", str(tmp_path / "driver.so"))
    assert driver.find_driver() is None
    subprocess.run([kernels.COMPILER, "-shared", "-xc++", "-", "-o", driver.LIBRARY], input=code, text=True, check=True)
    assert driver.find_driver() == found


def test_a_run_on_the_cpu_never_imports_cupy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_scan.write_scan()
    (tmp_path / "cupy.py").write_text("raise SystemExit('CuPy was imported')")
    script = f"""
import sys
from rdsrebin._cli.app import run
for device in ("cpu", "auto"):
    assert run(["fit", "events.h5", *{small_scan.FLAGS}, "--no-report", "--out", device, "--device", device]) == 0
assert not [name for name in sys.modules if "cupy" in name or "_backends.cuda" in name]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("files", "slurm", "cores"),
    [
        ({}, None, 6),
        ({}, "4", 4),
        ({"cpu.max": "max 100000\n"}, "64", 6),
        ({"cpu.max": "150000 100000\n"}, "", 2),
        ({"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}, None, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None, 6),
    ],
)
def test_threads_follow_the_job_and_not_the_node(tmp_path, monkeypatch, files, slurm, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)), raising=False)
    monkeypatch.setattr(os, "environ", {} if slurm is None else {"SLURM_CPUS_PER_TASK": slurm})
    (tmp_path / "sys/fs/cgroup/cpu").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "sys/fs/cgroup" / name).write_text(text)
    assert choice.usable_cores(tmp_path) == cores
