"""`compare`, and the baselines as methods of `fit`."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from support.small_scan import SENSITIVITY, dataset, small_events, snapshot, summary, write_scan

from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline import compare as job

QUICK = ("--sensitivity", "sens.npy", "--no-report", "--methods", "histogram,kde")


@pytest.fixture
def scan(cli):
    write_scan()


def true_sinogram(angles=24, bins=32):
    """Of the two blobs of `small_events`, at any scale."""
    theta, s = np.arange(angles)[:, None] * np.pi / angles, (np.arange(bins) - (bins - 1) / 2) * 128 / bins
    blobs = ((0.7, 15, 5), (0.3, -20, -10))
    return sum(share * np.exp(-((s - x * np.cos(theta) - y * np.sin(theta)) ** 2) / 128) for share, x, y in blobs)


def scores(folder="events_compared"):
    return {row["method"]: row for row in json.loads(Path(folder, "compare.json").read_text("utf-8"))["methods"]}


def test_the_scores_agree_with_the_truth_in_every_form(cli, scan):
    np.save("truth.npy", true_sinogram())
    done = cli("compare", "events.h5", "--sensitivity", "sens.npy", "--truth", "truth.npy")
    found = scores()
    assert list(found) == ["histogram", "kde", "smoothing", "rds", "guided"]
    assert found["rds"]["truth_error_db"] < found["histogram"]["truth_error_db"] - 3
    best = min(found.values(), key=lambda row: row["excess_error_percent"])
    for name, row in found.items():
        true_excess = 100 * (10 ** (row["truth_error_db"] / 10) - 10 ** (best["truth_error_db"] / 10))
        if name != "histogram":  # it is 0 in the gap, which no event can tell
            assert abs(row["excess_error_percent"] - true_excess) <= 3 * row["excess_error_percent_se"] + 0.1
        assert f"{row['truth_error_db']:.2f}" in next(
            line for line in done.stdout.splitlines() if line.startswith(name)
        )
    with Path("events_compared/compare.csv").open() as file:
        written = {row["method"]: float(row["likelihood_lost"]) for row in csv.DictReader(file)}
    assert written == {name: row["likelihood_lost"] for name, row in found.items()}
    assert Path("events_compared/compare.png").read_bytes().startswith(b"\x89PNG")


def test_no_method_sees_an_event_that_it_is_scored_on(cli, monkeypatch):
    """Each event has a power of two as its weight in a row of its own kind, so sums tell which events they hold."""
    row, kind = np.divmod(np.arange(24 * 12), 12)
    np.savez("events.npz", theta=row * np.pi / 24, s=np.random.default_rng(0).uniform(1, 3, len(row)), weight=2.0**kind)
    seen, scored = [], []

    def members(observed):
        return np.rint(observed.counts.sum(axis=1)[:: len(observed.counts) // 24]).astype(int)

    def spy(method):
        return lambda *arguments: (seen.append(members(arguments[3].observed)), method(*arguments))[1]

    for name in ("smoothing", "rds"):
        monkeypatch.setitem(job._RIVALS, name, spy(job._RIVALS[name]))
    add = job.Scoreboard.add
    monkeypatch.setattr(job.Scoreboard, "add", lambda *call: (scored.append(members(call[1])), add(*call)))
    cli(*shlex.split("compare events.npz --radius 64 --angles 24 --bins 32 --method smoothing,rds --no-report"))
    assert len(seen) == 2
    assert 30 < sum(int(total).bit_count() for total in scored[0]) < 90
    for training in seen:
        assert not (training & scored[0]).any()
        assert ((training | scored[0]) == 2**12 - 1).all()


def test_a_volume_with_frames_and_a_finer_truth(cli, scan):
    np.save("truth.npy", np.broadcast_to(true_sinogram(48, 64), (4, 48, 64)))
    volume = ("--slices", 2, "--z-range", -40, 40, "--frames", "2x16,1x5", "--truth", "truth.npy")
    methods = ("--methods", "kde,rds", "--lambda", 0.5, "--aspect", 1, "--z-aspect", 1)
    done = cli("compare", "events.h5", "--sensitivity", "sens.npy", *volume, *methods)
    assert "Chosen in frame 1" in done.stdout
    for row in scores().values():
        assert row["truth_error_db"] < -8
        assert [bool(chosen) for chosen in row["chosen"]] == [True, True, False]


def test_an_earlier_comparison_is_kept_unless_told(cli, scan):
    cli("compare", "events.h5", *QUICK, "--report")
    before = snapshot("events_compared")
    assert "--overwrite" in cli("compare", "events.h5", *QUICK, code=2).stderr
    cli("compare", "events.h5", *QUICK, "--overwrite", "--radius", 1e-3, code=2)
    assert snapshot("events_compared") == before
    assert cli("compare", "events.h5", *QUICK, "--overwrite", "--quiet").stdout == ""
    assert snapshot("events_compared").keys() == {"compare.csv", "compare.json"}


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (true_sinogram().T, "has shape (32, 24)"),
        (-true_sinogram(), "negative"),
        (0 * true_sinogram(), "all zero"),
        (np.ones((2, 3, 24, 32)), "(θ, s)"),
    ],
)
def test_a_bad_truth_is_refused_before_the_work(cli, scan, truth, words):
    np.save("truth.npy", truth)
    assert words in cli("compare", "events.h5", *QUICK, "--truth", "truth.npy", code=2).stderr
    assert not Path("events_compared").exists()


def test_too_few_events_and_unknown_methods_are_refused(cli):
    np.savez("few.npz", **small_events(30))
    assert "at least 100" in cli("compare", "few.npz", "--radius", 64, code=2).stderr
    assert "--methods" in cli("compare", "few.npz", "--methods", "spline", code=2).stderr


@pytest.mark.parametrize("method", ["histogram", "kde"])
def test_a_baseline_corrects_for_randoms_in_each_frame_and_slice(cli, scan, method):
    rng, events = np.random.default_rng(1), small_events(60_000)
    s = rng.uniform(-64, 64, 80_000)
    s = s[np.floor((s + 64) / 4) != 12]
    randoms = {"s": s, "z": rng.uniform(-40, 40, len(s))}
    randoms |= {"theta": rng.uniform(-0.5, 23.5, len(s)) * np.pi / 24, "time": rng.uniform(100, 130, len(s))}
    delayed = np.concatenate([np.zeros(len(events["s"]), bool), np.arange(len(s)) % 2 == 0])
    np.savez("mixed.npz", delayed=delayed, **{name: np.concatenate([events[name], randoms[name]]) for name in events})
    study = ("--radius", 64, "--slices", 2, "--z-range", -40, 40, "--frames", "2x15.1", "--no-report")
    cli("fit", "mixed.npz", "--sensitivity", "sens.npy", "--method", method, *study, "--out", "out")
    found = dataset("out")
    assert found.shape == (2, 2, 24, 32)
    assert (found * SENSITIVITY).sum() == pytest.approx(len(events["s"]), rel=0.04)
    assert summary("out")["lambda"] == [None, None]
    shape, truth = found.sum(axis=(0, 1)) / found.sum(), true_sinogram() / true_sinogram().sum()
    assert abs(shape - truth)[SENSITIVITY > 0].sum() < 0.25


@pytest.mark.parametrize("method", ["histogram", "kde"])
def test_a_baseline_is_even_on_a_lattice_whose_lines_lie_on_the_edges_of_bins(cli, method):
    Path("ring.yaml").write_text("{name: ring, blocks: 48, crystals: [1, 1], pitch: [10, 10], distance: 80}")
    lattice = load_scanner(Path("ring.yaml"), Monitor()).lattice()
    line = np.repeat(np.arange(len(lattice.s)), np.rint(60 * lattice.mass[0] / lattice.mass.mean()).astype(int))
    theta, s = lattice.theta[line], lattice.s[line]
    along = np.sqrt(80**2 - s**2) * [[1], [-1]]
    (x1, x2), (y1, y2) = s * np.cos(theta) - along * np.sin(theta), s * np.sin(theta) + along * np.cos(theta)
    np.savez("events.npz", x1=x1, y1=y1, x2=x2, y2=y2)
    cli(
        "fit", "events.npz", "--scanner", "ring.yaml", "--method", method, "--angles", 24, "--out", "out", "--no-report"
    )
    found = dataset("out")
    middle = found[:, found.shape[1] // 3 : -found.shape[1] // 3]
    assert middle.std() < 0.01 * middle.mean()
