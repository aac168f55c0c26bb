import csv
import json
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support.small_scan import FIXED, FLAGS, dataset, snapshot, summary, write_scan

from rdsrebin._batch.records import Record


def write_jobs(*jobs):
    Path("jobs.yaml").write_text(json.dumps({"defaults": FIXED | {"report": False}, "jobs": jobs}))


def table():
    with Path("jobs_logs/jobs.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def scan(cli):
    write_scan()


def test_a_failing_job_stops_no_other_and_is_resumed(cli):
    write_jobs({"events": "=late.h5", "out": "a"}, {"events": "events.h5", "out": "b"})
    assert "=late.h5 does not exist" in cli("batch", "jobs.yaml", "--dry-run").stdout and not Path("jobs_logs").exists()
    Path("=late.h5").write_text("still being copied")
    done = cli("batch", "jobs.yaml", "--workers", 2, code=1)
    assert "Cause:" in done.stdout and "1 of 2 jobs failed" in done.stderr
    failed, good = table()
    assert (failed["state"], failed["events"], good["state"]) == ("failed", "'=late.h5", "done")
    assert "late.h5" in failed["cause"] and failed["cause"] in Path(failed["log"]).read_text()
    assert cli("batch", "jobs.yaml", "--status", code=1).stdout == done.stdout

    before = snapshot("b")
    write_scan("=late.h5")
    assert "1 up to date, 1 to do" in cli("batch", "jobs.yaml", "--workers", 2).stderr
    assert snapshot("b") == before
    np.testing.assert_allclose(dataset("a"), dataset("b"), rtol=1e-4)


def test_changed_inputs_are_redone_and_changed_settings_need_overwrite(cli):
    write_jobs({"events": "events.h5", "out": "a"})
    assert cli("batch", "jobs.yaml", "--count").stdout == "1\n"
    cli("batch", "jobs.yaml", "--index", 0)
    first = dataset("a")
    write_scan(seed=1)
    assert "events.h5 has changed" in cli("batch", "jobs.yaml", "--dry-run").stdout
    cli("batch", "jobs.yaml", "--index", 0)
    assert not np.allclose(dataset("a"), first)
    write_jobs({"events": "events.h5", "out": "a", "lambda": 4})
    assert "needs --overwrite" in cli("batch", "jobs.yaml", "--dry-run").stdout
    cli("batch", "jobs.yaml", "--index", 0, code=2)
    cli("batch", "jobs.yaml", "--index", 0, "--overwrite")
    assert summary("a")["lambda"] == 4


def test_a_job_that_is_killed_gets_a_cause(cli, monkeypatch):
    write_jobs({"events": "events.h5"})
    monkeypatch.setattr(Record, "command", [sys.executable, "-Sc", "import os; os.kill(os.getpid(), 9)"])
    assert "out of memory" in cli("batch", "jobs.yaml", code=1).stdout


def test_workers_share_the_cores(cli, monkeypatch):
    write_jobs(*({"events": "events.h5", "out": name} for name in "abc"))
    monkeypatch.setattr("rdsrebin._batch.driver.usable_cores", lambda: 9)
    monkeypatch.setattr(Record, "command", ["true"])
    cli("batch", "jobs.yaml", "--workers", 2, code=1)
    assert [Record(file).task().settings.threads for file in Path("jobs_logs").glob("*/*.ticket.json")] == [4] * 3


@pytest.mark.parametrize("parts", [2, 4])
def test_split_frames_give_the_result_of_a_single_run(cli, parts):
    automatic = {"lambda": "auto", "frames": "3x9", "fbp": True, "export": "npy"}
    write_jobs({"events": "events.h5", "out": "split", "split": parts, **automatic})
    for index in reversed(range(parts)):
        assert not Path("split/summary.json").exists()
        cli("batch", "jobs.yaml", "--index", index)
        assert cli("batch", "jobs.yaml", "--status").stdout.splitlines()[-1].endswith(f"{parts - index} done.")
    whole = [
        "fit",
        "events.h5",
        *FLAGS,
        "--lambda",
        "auto",
        "--frames",
        "3x9",
        "--fbp",
        "--export",
        "npy",
        "--no-report",
    ]
    cli(*whole, "--out", "single")
    assert snapshot("split").keys() == snapshot("single").keys()
    np.testing.assert_allclose(dataset("split"), dataset("single"), rtol=1e-5)
    images = [nibabel.load(f"{folder}/image.nii.gz").get_fdata() for folder in ("split", "single")]
    np.testing.assert_allclose(*images, rtol=1e-4, atol=1e-6)
    ours, theirs = summary("split"), summary("single")
    assert all(ours[key] == theirs[key] for key in ours.keys() - {"seconds", "files"})
    assert "up to date" in cli(*whole, "--out", "split").stderr


def test_a_part_of_older_events_is_not_gathered(cli):
    write_jobs({"events": "events.h5", "out": "a", "split": 2, "frames": "2x10"})
    cli("batch", "jobs.yaml", "--index", 0)
    write_scan(seed=1)
    cli("batch", "jobs.yaml", "--index", 1)
    assert "1 to do, 1 done" in cli("batch", "jobs.yaml", "--status").stdout
    assert not Path("a/summary.json").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--index", 1], "from 0 to 0"),
        (["--workers", 0], "from 1 to"),
        (["--no-wait"], "needs --executor slurm"),
        (["--status", "--dry-run"], "exclude each other"),
        (["--executor", "slurm", "--workers", 2], "parallel"),
        (["--executor", "slurm"], "login node"),
    ],
)
def test_refusals(cli, monkeypatch, flags, message):
    write_jobs({"events": "events.h5"})
    monkeypatch.setenv("PATH", "")
    assert message in cli("batch", "jobs.yaml", *flags, code=2).stderr
