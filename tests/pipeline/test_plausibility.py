"""The events against what is assumed of them: their times, their duration and their extent."""

import json
import os

import numpy as np
import pytest
from support.event_files import PLANE, Listener, as_text, opened, ring_events, save_hdf5

from rdsrebin._pet.events.truncation import warn_of_activity_outside

ENDS = ring_events(3000, PLANE)
QUICK = ["--method", "histogram", "--angles", 8, "--bins", 9, "--radius", 80, "--no-report", "--fbp", "--threads", 1]


@pytest.fixture
def fit(cli, tmp_path):
    def run(times, *flags, code=0, **stated):
        save_hdf5(tmp_path / "a.h5", ENDS | ({} if times is None else {"time": times}), attributes=stated)
        done = cli("fit", "a.h5", *QUICK, *flags, "--out", "out", "--overwrite", code=code)
        return done.stderr, None if code else json.loads((tmp_path / "out/image.json").read_text())

    return run


@pytest.mark.parametrize(
    ("name", "second"),
    [("timeNs", 1e9), ("TIMEMS", 1e3), ("t.us", 1e6), ("clockInMillis", 1e3), ("ms_since_start", 1e3), ("timeS", 1)],
)
def test_a_unit_within_a_name(name, second):
    columns = opened(ENDS | {name: np.linspace(0, 60, 3000) * second}, columns=f"time={name}")[0]
    assert columns["time"][-1] == pytest.approx(60)


def test_a_plain_name_goes_before_one_with_a_unit():
    assert opened(ENDS | {"timeMs": np.full(3000, 7.0)})[0]["time"][0] == 0.007
    assert opened(ENDS | {"timeMs": np.full(3000, 7.0), "time": np.ones(3000)})[0]["time"][0] == 1


def test_a_column_named_like_a_statement_is_a_column(tmp_path):
    events = ENDS | {"start_s": np.arange(3000.0)}
    (tmp_path / "a.csv").write_text(as_text(events))
    for source in (events, tmp_path / "a.csv", save_hdf5(tmp_path / "a.h5", events | {"duration_s": 3000})):
        columns, facts, monitor = opened(source, columns="time=start_s")
        assert columns["time"][-1] == 2999 and facts.start_s is None and not monitor.warnings
    assert facts.duration_s == 3000


def test_times_without_a_unit_that_miss_the_frames(fit):
    in_ms = np.linspace(0, 60_000, 3000)
    assert "--time-unit" in fit(in_ms, "--frames", "2x30")[0]
    assert "--time-unit" in fit(in_ms / 60_000, "--frames", "2x30")[0]
    assert "--time-unit" in fit(in_ms * 1000)[0]
    assert "Warning" not in fit(in_ms, "--frames", "2x30", "--time-unit", "ms")[0]
    assert "Warning" not in fit(in_ms / 100, "--frames", "1x60")[0]


@pytest.mark.parametrize(("last", "durations"), [(50, [30, 20]), (59, [30, 29]), (59.98, [30, 30])])
def test_the_last_frame_lasts_as_long_as_the_scan_leaves_it(fit, last, durations):
    assert fit(np.linspace(0, last, 3000), "--frames", "2x30")[1]["FrameDuration"] == pytest.approx(durations)


@pytest.mark.parametrize("times", [np.zeros(3000), np.arange(3000) // 1000 * 500.0, np.linspace(1, 1499, 3000), None])
def test_a_stated_duration_gives_the_decay(fit, times):
    said, keys = fit(times, "--nuclide", "F-18", duration_s=1500)
    assert keys["FrameDuration"] == [1500] and keys["DecayCorrectionFactor"] == pytest.approx([1.081], abs=1e-3)
    assert "Warning" not in said


def test_times_that_contradict_the_duration_or_are_too_coarse(fit):
    said, keys = fit(np.linspace(0, 10, 3000), duration_s=900)
    assert keys["FrameDuration"] == [10] and "900 s" in said
    assert "one time" in fit(np.zeros(3000), "--frames", "2x5", code=2, duration_s=10)[0]
    assert "33%" in fit(np.arange(3000) // 1000, "--frames", "2x1.5", duration_s=3)[0]
    assert "Warning" not in fit(np.arange(3000) // 1000, "--frames", "3x1", duration_s=3)[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("radius", "arm", "scatter", "randoms", "warned"),
    [
        (60, 0, 0, 0, True),
        (68, 0, 0.3, 0.2, True),
        (90, 0.08, 0.3, 0, True),
        (85, 0, 0.4, 0, False),
        (85, 0, 0, 0.6, False),
        (85, 0, 0.35, 0.3, False),
        (135, 0.08, 0.3, 0.2, False),
    ],
)
def test_activity_outside_the_radius_is_told_from_scatter_and_randoms(seed, radius, arm, scatter, randoms, warned):
    rng, count = np.random.default_rng(seed), 50_000
    disc = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    points, theta = np.where(rng.random(count) < arm, 115 + 12 * disc, 80 * disc), rng.uniform(0, np.pi, count)
    s = (points * np.exp(-1j * theta)).real + rng.normal(0, 60, count) * (rng.random(count) < scatter)
    s = np.where(rng.random(count) < randoms, rng.uniform(-150, 150, count), s)
    warn_of_activity_outside({"theta": theta[abs(s) < 150], "s": s[abs(s) < 150]}, radius, monitor := Listener())
    assert len(monitor.warnings) == warned


def test_names_that_are_not_utf8(cli, tmp_path):
    name = os.fsdecode(b"s\xe9ance")
    try:
        save_hdf5(tmp_path / f"{name}.h5", ENDS)
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only UTF-8")
    cli("fit", f"{name}.h5", *QUICK, "--quiet")
    assert "s\\udce9ance" in cli("inspect", f"{name}.h5").stdout
    cli("fit", "--config", f"{name}_rebinned/run.yaml", "--out", "again")
    assert (tmp_path / "again/image.nii.gz").exists()
