import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.small_scan import FLAGS, dataset, snapshot, summary, write_scan

from rdsrebin._io.results.folder import claim

QUICK = ["fit", "events.h5", *FLAGS, "--no-report"]
OUT = Path("events_rebinned")


@pytest.fixture(autouse=True)
def scan(cli):
    write_scan()


def process(*arguments, **options):
    return subprocess.run([sys.executable, "-m", "rdsrebin", *arguments], capture_output=True, text=True, **options)


def test_a_whole_result_and_its_closing_lines(cli):
    done = cli("fit", "events.h5", *FLAGS, "--fbp")
    assert set(snapshot(OUT)) == {"sinogram.h5", "summary.json", "run.yaml", "report.png", "image.nii.gz", "image.json"}
    facts = summary(OUT)
    assert (facts["lambda"], facts["aspect"], facts["converged"], facts["device"]) == (1, 2, True, "cpu")
    assert {"read", "select", "solve", "recon", "total"} <= facts["seconds"].keys()
    assert (dataset(OUT) * dataset(OUT, "sensitivity")).sum() == pytest.approx(facts["events"]["used"], rel=1e-3)
    assert dataset(OUT, "unmeasured").sum() == 24
    assert done.stdout == "" and "24 angles × 32 bins" in done.stderr and "Wrote events_rebinned" in done.stderr


def test_run_yaml_repeats_an_automatic_run_from_elsewhere(cli, monkeypatch, tmp_path):
    assert cli("fit", "events.h5", "--sensitivity", "sens.npy", "--no-report", "--quiet", "--seed", 3).stderr == ""
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    cli("fit", "--config", tmp_path / OUT / "run.yaml", "--out", "again")
    np.testing.assert_allclose(dataset("again"), dataset(tmp_path / OUT), rtol=1e-4)
    assert "up to date" in cli("fit", "--config", tmp_path / OUT / "run.yaml").stderr


def test_a_result_is_never_lost_unasked(cli):
    cli(*QUICK, "--fbp")
    (OUT / "notes.txt").write_text("mine")
    before = snapshot(OUT)
    assert "up to date" in cli(*QUICK, "--fbp", "--threads", 1).stderr
    assert "(lambda: 1.0 there, 3.0 here). Pass --overwrite" in cli(*QUICK, "--fbp", "--lambda", 3, code=2).stderr
    with claim(OUT):
        assert "another run" in cli(*QUICK, "--overwrite", code=2).stderr
    write_scan(seed=1)
    assert "events.h5 has changed" in cli(*QUICK, "--fbp", code=2).stderr
    assert snapshot(OUT) == before
    cli(*QUICK, "--overwrite")
    assert set(snapshot(OUT)) == {"sinogram.h5", "summary.json", "run.yaml", "notes.txt"}


def test_the_users_files_with_our_names_are_spared(cli):
    Path("run.yaml").write_text("mine")
    assert "run.yaml that is not part of" in cli(*QUICK, "--out", ".", code=2).stderr
    shutil.copy("events.h5", "sinogram.h5")
    assert "is an input" in cli("fit", "sinogram.h5", "--out", ".", "--overwrite", code=2).stderr
    assert Path("run.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no event file"),
        (["absent.h5"], "absent.h5"),
        (["events.h5", "--lambda", "-1"], "--lambda must be"),
        (["events.h5", "--z-range", "4", "-4"], "the lower one first"),
        (["events.h5", "--fbp", "--recon", "tv"], "contradicts"),
        (["events.h5", "--fbp", "--nuclide", "F-81"], "F-81"),
        (["events.h5", "--config", "absent.yaml"], "absent.yaml"),
        (["absent.h5", "--out", "events.h5/out"], "cannot be written"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(cli, arguments, message):
    lines = cli("fit", "--quiet", *arguments, code=2).stderr.splitlines()
    assert len(lines) == 1 and message in lines[0]
    assert sorted(file.name for file in Path().iterdir()) == ["events.h5", "sens.npy"]


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "no space is left"),
    ],
)
def test_a_failure_while_writing_keeps_the_old_result(cli, monkeypatch, failure, code, message):
    def fail(*arguments):
        raise failure

    cli(*QUICK)
    before = snapshot(OUT)
    monkeypatch.setattr("rdsrebin._io.results.stored.SinogramWriter.finish", fail)
    assert message in cli(*QUICK, "--lambda", 2, "--overwrite", code=code).stderr
    assert snapshot(OUT) == before


def test_a_write_that_the_system_refuses_keeps_the_old_result(cli):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    cli(*QUICK)
    before = snapshot(OUT)
    done = process(*QUICK, "--lambda", "2", "--overwrite", "--quiet", preexec_fn=limit_files)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and "File too large" in done.stderr, done.stderr
    assert snapshot(OUT) == before


def test_too_little_disk_space_is_found_before_the_fit(cli, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert "Free some space" in cli(*QUICK, code=2).stderr


def test_a_home_that_cannot_be_written(cli):
    from rdsrebin._backends.cpu.native import cache_folder

    # A home below a file is closed even to root. The kernels come from our cache, to save compiling them.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    environment |= {"HOME": str(Path("events.h5/home").absolute()), "RDSREBIN_CACHE_DIR": str(cache_folder())}
    done = process("fit", "events.h5", *FLAGS, "--quiet", env=environment)
    assert (done.returncode, done.stderr) == (0, "") and (OUT / "report.png").exists()
