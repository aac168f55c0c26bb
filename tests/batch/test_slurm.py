"""Tests marked `on_slurm` need the private Slurm of scripts/slurm. They never use another cluster."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support.small_scan import FIXED, FLAGS, dataset, snapshot, write_scan

from rdsrebin._batch import slurm

on_slurm = pytest.mark.skipif("RDSREBIN_TEST_SLURM" not in os.environ, reason="run as: scripts/slurm scripts/test")
SUBMIT = ("batch", "jobs.yaml", "--executor", "slurm")


@pytest.fixture(autouse=True)
def awkward_folder(cli, monkeypatch):
    folder = Path("""it's a "study"; $(touch oops) `touch oops` #1""").absolute()
    folder.mkdir()
    monkeypatch.chdir(folder)
    write_scan()


def write_jobs(*jobs, **resources):
    content = {"defaults": FIXED | {"report": False}, "jobs": jobs, "slurm": {"cpus": 1} | resources}
    Path("jobs.yaml").write_text(json.dumps(content))


def slurm_says(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@on_slurm
def test_an_array_with_a_failing_and_a_cancelled_job_is_resumed(cli, monkeypatch):
    write_jobs(
        {"events": "events.h5", "out": "a b; touch oops"},
        {"events": "late.h5", "out": "late"},
        {"events": "events.h5", "out": "cancelled"},
        {"events": "events.h5", "out": "split", "frames": "2x15", "split": 2},
        partition="test",
        time="7min",
        memory="1G",
    )
    for name, value in {"PARTITION": "urgent", "TIMELIMIT": "3", "MEM_PER_CPU": "9M", "OUTPUT": "/dev/null"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    slurm_says("scontrol", "update", "PartitionName=test", "State=DOWN")  # Jobs are taken, but wait.
    try:
        done = cli(*SUBMIT, "--no-wait")
        array = done.stderr.split("Slurm job ")[1].split(".")[0]
        assert "5 queued" in done.stdout and "Ignoring SBATCH_MEM_PER_CPU, SBATCH_OUTPUT" in done.stderr
        assert "5 under way" in cli(*SUBMIT, "--no-wait").stderr
        assert slurm_says("squeue", "-h", "-r", "-o", "%F %P %l %m %c").splitlines() == [f"{array} test 7:00 1G 1"] * 5
        slurm_says("scancel", f"{array}_2")
    finally:
        slurm_says("scontrol", "update", "PartitionName=test", "State=UP")
    slurm_says(
        "sbatch", "--wait", "--partition=test", f"--dependency=afterany:{array}", "--output=/dev/null", "--wrap=true"
    )

    report = cli("batch", "jobs.yaml", "--status", code=1).stdout
    assert (
        "3 done, 2 failed" in report and "late.h5 does not exist" in report and "cancelled" in report.split("Cause")[2]
    )
    assert "late.h5" in Path(report.split("Log: ")[1].splitlines()[0]).read_text()

    before = snapshot("a b; touch oops")
    write_scan("late.h5")
    assert "3 up to date, 2 to do" in cli(*SUBMIT).stderr
    assert snapshot("a b; touch oops") == before and not list(Path("..").rglob("oops"))
    cli("fit", "events.h5", *FLAGS, "--no-report", "--frames", "2x15", "--out", "single")
    np.testing.assert_allclose(dataset("split"), dataset("single"), rtol=1e-4)
    np.testing.assert_allclose(dataset("late"), dataset("cancelled"), rtol=1e-4)


@on_slurm
def test_the_example_of_an_array_written_by_hand(cli, monkeypatch):
    write_jobs({"events": "events.h5", "out": "a"}, {"events": "events.h5", "out": "b"})
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    slurm_says("sbatch", "--wait", "--array=0-1", Path(__file__).parents[2] / "scripts/array.sbatch", "jobs.yaml")
    assert "2 done" in cli("batch", "jobs.yaml", "--status").stdout


@on_slurm
def test_a_preempted_job_is_called_so_before_and_after_slurm_forgets_it():
    def start(*options):
        return slurm_says("sbatch", "--parsable", "--cpus-per-task=4", *options).strip()

    def wait_for(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.3)

    job = start("--output=log", "--wrap=touch started; exec sleep 200")
    wait_for(Path("started").exists)
    start("--partition=urgent", "--output=/dev/null", "--wrap=true")
    wait_for(lambda: slurm.state_of(job, "rdsrebin", slurm.queue, None)[0] == "ended")
    for queue in (slurm.queue, lambda cluster: {}):
        assert slurm.state_of(job, "rdsrebin", queue, Path("log"))[1].startswith("preempted")


@pytest.mark.parametrize("variable", [None, "SBATCH_CLUSTERS", "SLURM_CLUSTERS"])
def test_a_job_in_a_hidden_partition_or_another_cluster_is_submitted_once(cli, monkeypatch, tmp_path, variable):
    """With stand-ins for Slurm's commands, which hide the job as the manual says."""
    pytest.importorskip("submitit")
    scripts = {
        "sbatch": 'echo "${SBATCH_CLUSTERS:-${SLURM_CLUSTERS:-home}}" >>placed; echo "Submitted batch job 7"',
        "squeue": """asked=${SLURM_CLUSTERS:-home}
            for option; do case $option in --all) all=1;; --clusters=*) asked=${option#*=};; esac; done
            if [ "$all" ] && grep -qx "$asked" placed; then printf 'CLUSTER: x\\n7|PENDING|Priority\\n'; fi""",
        "scontrol": 'echo "ClusterName = home"',
        "srun": "",
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    write_jobs({"events": "events.h5"})
    with monkeypatch.context() as shell:
        shell.setenv(variable or "SBATCH_TIMELIMIT", "9")
        assert f"From the environment: {variable or 'SBATCH_TIMELIMIT'}=9" in cli(*SUBMIT, "--no-wait").stderr
    monkeypatch.setenv("SLURM_CLUSTERS", "third")
    assert "1 under way" in cli(*SUBMIT, "--no-wait").stderr
    assert Path("placed").read_text().split() == ["9" if variable else "home"]


@on_slurm
def test_what_slurm_refuses_is_one_message(cli):
    write_jobs({"events": "events.h5"}, partition="absent")
    assert "invalid partition" in cli(*SUBMIT, code=2).stderr.splitlines()[-1].lower()


@pytest.mark.parametrize(
    ("queue", "log", "state", "cause"),
    [
        ({"7_0": ("PENDING", "Priority")}, "", "queued", "Priority"),
        ({"7_0": ("COMPLETING", "None")}, "", "running", ""),
        ({"7_0": ("TIMEOUT", "TimeLimit")}, "", "ended", "Raise `time`"),
        ({"7_0": ("OUT_OF_MEMORY", "OutOfMemory")}, "", "ended", "Raise `memory`"),
        ({}, "slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 2026-01-01 DUE TO TIME LIMIT ***", "ended", "`time`"),
        ({}, "slurmstepd: error: Detected 1 oom_kill event in StepId=7.batch.", "ended", "`memory`"),
        ({"7_0": ("PREEMPTED", "None")}, "*** JOB 7 ON n1 CANCELLED AT 2026-01-01 ***", "ended", "preempted"),
        ({}, "*** JOB 7 ON n1 CANCELLED AT 2026-01-01 DUE TO PREEMPTION ***", "ended", "preempted"),
        ({}, "*** JOB 7 ON n1 CANCELLED AT 2026-01-01 DUE TO NODE FAILURE, SEE SLURMCTLD LOG ***", "ended", "node"),
        ({"7_0": ("REQUEUED", "BeginTime")}, "CANCELLED AT 2026-01-01 DUE TO PREEMPTION", "queued", "BeginTime"),
        (None, "", "queued", "does not answer"),
    ],
)
def test_the_cause_comes_from_the_queue_or_else_the_log(queue, log, state, cause):
    Path("log").write_text(log)
    found = slurm.state_of("7_0", "", lambda cluster: queue, Path("log"))
    assert found[0] == state and cause in found[1]
