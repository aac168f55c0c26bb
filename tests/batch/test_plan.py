from pathlib import Path

import pytest

from rdsrebin import InputError
from rdsrebin._batch.plan import load_plan


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("s2/scan.h5", "s10/scan.h5", "s10/[odd].csv.gz"):
        Path("study", name).parent.mkdir(parents=True, exist_ok=True)
        Path("study", name).touch()

    def load(text, **overrides):
        Path("study/jobs.yaml").write_text(text)
        return load_plan(Path("study/jobs.yaml"), overrides)

    return load


def test_a_pattern_gives_a_job_for_each_match(plan, tmp_path):
    tasks = plan(
        "defaults: {out: 'out/{parent}_{stem}', mu_map: '{folder}/mu.nii', lambda: 2, bins: 8}\n"
        "jobs:\n- events: s*/scan.h5\n- {events: 's10/[odd].csv.gz', lambda: auto, mu_map: none}",
        bins=16,
    ).tasks
    assert [str(task.out) for task in tasks] == ["study/out/s2_scan", "study/out/s10_scan", "study/out/s10_[odd]"]
    assert [task.settings.mu_map for task in tasks] == [
        *(tmp_path / "study" / s / "mu.nii" for s in ("s2", "s10")),
        None,
    ]
    assert [(task.index, task.settings.lam, task.settings.bins) for task in tasks] == [
        (0, 2, 16),
        (1, 2, 16),
        (2, None, 16),
    ]


def test_a_list_is_one_acquisition(plan):
    (task,) = plan("jobs:\n- events: [s*/scan.h5]").tasks
    assert task.settings.events == (Path("study/s2/scan.h5"), Path("study/s10/scan.h5"))
    assert task.out == Path("study/scan_rebinned")


def test_split_gives_a_task_for_each_part(plan):
    tasks = plan("defaults: {split: 2}\njobs:\n- events: a.h5\n- {events: b.h5, frames: 4x30}").tasks
    assert [(task.index, task.part, task.parts) for task in tasks] == [(0, 0, 1), (1, 0, 2), (2, 1, 2)]


@pytest.mark.parametrize(
    ("typed", "minutes"), [("90", 90), ("1:30", 2), ("1:30:00", 90), ("2-12", 3600), ("1-0:30", 1470), ("1.5h", 90)]
)
def test_times_are_read_as_slurm_reads_them(plan, typed, minutes):
    resources = plan(f"jobs: [events: a.h5]\nslurm:\n  time: {typed}\n  memory: 1.5 GB").resources
    assert (resources.time, resources.memory) == (minutes, "1536M")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("job: []", "line 1: unknown key 'job'. Did you mean 'jobs'"),
        ("jobs: [a.h5]", "list of mappings"),
        ("defaults: [1]\njobs: [events: a.h5]", "defaults must be a mapping"),
        ("jobs:\n- events: a.h5\n- events: b.h5\n  lamda: 1", "line 4: unknown key 'lamda'"),
        ("jobs:\n- out: a", "line 2: no event file"),
        ("jobs:\n- {events: a.h5, nuclide: F-18, half_life: 2}", "line 2: --nuclide and"),
        (
            "jobs:\n- {events: a.h5, out: x}\n- {events: b.h5, out: s2/../x}",
            "line 3: .* same output as the job on line 2",
        ),
        ("jobs:\n- events: s*/scan.h5", "same output as another match"),
        ("jobs:\n- {events: a.h5, nuclide: F-81}", "line 2: .*F-81"),
        ("jobs:\n- events: t*/scan.h5", "no file matches"),
        ("jobs:\n- {events: a.h5, split: 2}", "Add frames"),
        ("jobs: [events: a.h5]\nslurm: {memory: 4}", "must have a unit"),
        ("jobs: [events: a.h5]\nslurm: {time: soon}", "must be minutes"),
        ('jobs: [events: a.h5]\nslurm: {account: "a\\nb"}', "one line"),
    ],
)
def test_refusals(plan, text, message):
    with pytest.raises(InputError, match=message):
        plan(text)
