import numpy as np
import pytest
from support.backends import kernels_run

from rdsrebin import __version__
from rdsrebin._backends import backend
from rdsrebin._backends.choice import usable_cores
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cuda import driver, launch, projection
from rdsrebin._backends.operations import OPERATIONS
from rdsrebin._pipeline import doctor


def test_without_a_gpu_it_reports_and_succeeds(cli, monkeypatch):
    monkeypatch.setattr(driver, "find_driver", lambda: None)
    report = cli("doctor").stdout
    for fact in (__version__, f"numpy {np.__version__}", f"{usable_cores()} for this process", native.cache_folder()):
        assert str(fact) in report
    assert "no NVIDIA driver" in report and "not run" in report and "passed" not in report
    assert "no NVIDIA driver" in cli("doctor", "--require-gpu", code=1).stdout


def test_with_a_gpu_it_compares_fits_that_run_every_operation(gpu, cli, monkeypatch):
    chosen, version = set(), backend._version
    monkeypatch.setattr(backend, "_version", lambda *asked: chosen.add(found := version(*asked)) or found)
    with kernels_run() as ran:
        report = cli("doctor", "--require-gpu").stdout
    assert "compute capability" in report and "NVRTC" in report
    assert report.count("passed for") == len(doctor.CASES)
    used = {f"{found.__module__}.{found.__name__}".removeprefix("rdsrebin._backends.cuda.") for found in chosen}
    assert {name for name, kinds in OPERATIONS.items() if "cuda" in kinds} - used == set(), "add to doctor.CASES"
    assert set(launch.signatures()) - ran == set(), "add to doctor.CASES"


@pytest.mark.parametrize(
    "spoil", [lambda image: image[:, ::-1], lambda image: image * np.nan, lambda image: image + np.ones(1)]
)
def test_a_faulty_gpu_fails_the_check(ledger, cli, monkeypatch, spoil):
    adjoint = projection.Projector.adjoint
    monkeypatch.setattr(projection.Projector, "adjoint", lambda self, views: spoil(adjoint(self, views)))
    monkeypatch.setattr(doctor, "CASES", {"FBP": {"recon": "fbp", "lam": 1, "aspect": 1}})
    done = cli("doctor", code=1)
    assert "FAILED for FBP" in done.stdout and "--device cpu" in done.stderr
