"""Files and trees that belong together, and what GATE's files mean whichever way they are opened."""

import numpy as np
import pytest
from support.event_files import PLANE, SPACE, opened, ring_events, save_hdf5
from support.scanner_files import gate_columns, random_scan, write_gate_ascii, write_root

SCAN = random_scan()
GATE = gate_columns(SCAN)


@pytest.mark.parametrize(
    ("name", "delayed"),
    [("s_delayeds.h5", 200), ("sDelay.h5", 200), ("s_no_delay.h5", 0), ("s_randoms.h5", 0), ("delaying.h5", 0)],
)
def test_delayeds_among_the_prompts_are_told_by_name(tmp_path, name, delayed):
    paths = [save_hdf5(tmp_path / own, ring_events(200)) for own in (name, "s_prompts.h5")]
    columns, _, monitor = opened(*paths)
    assert np.sum(columns.get("delayed", 0)) == delayed and len(monitor.warnings) == bool(delayed)
    assert "delayed" not in opened(paths[0])[0]


@pytest.mark.parametrize(("name", "offset_s"), [("pet.delay.root", 0), ("pet.Window2.root", 1e-7)])
def test_gates_delayeds_are_told_by_name_or_by_their_times(tmp_path, name, offset_s):
    late = write_root(tmp_path / name, tree=GATE | {"time2": GATE["time1"] + offset_s * np.linspace(1, 1.1, 200)})
    columns, _, monitor = opened(write_root(tmp_path / "pet.Coincidences.root", tree=GATE), late)
    assert columns["delayed"].tolist() == [False] * 200 + [True] * 200 and not monitor.warnings
    assert "read as prompts" in opened(late)[2].warnings[0]


def test_a_file_that_goes_on_is_mentioned_until_all_are_named(tmp_path):
    text = write_gate_ascii(tmp_path, SCAN)
    for first in (text, write_root(tmp_path / "pet.Coincidences.root", tree=GATE)):
        sequels = [first.with_stem(f"{first.stem}_{k}") for k in (1, 2)]
        for sequel in sequels:
            sequel.write_bytes(first.read_bytes())
        assert sequels[1].name in opened(first, sequels[0])[2].warnings[0]
        assert not opened(first, *sequels)[2].warnings


def test_columns_keep_gates_units_delayeds_and_trues(tmp_path):
    branches = gate_columns(SCAN, "PostPosition_{axis}{end}")
    path = write_root(tmp_path / "pet.root", Coincidences=branches, delay=branches)
    ends = ",".join(f"{name}=PostPosition_{name.upper()}" for name in PLANE)
    for mapping in (ends, ends + ",time=GlobalTime1", "time=globaltime1"):
        columns = opened(path, columns=mapping)[0]
        np.testing.assert_allclose(columns["time"], np.tile(SCAN.ms / 1000, 2))
        assert columns["delayed"].sum() == 200
    assert len(opened(path, columns=ends, trues_only=True)[0]["x1"]) == 200 - 200 // 7


def test_scatters_that_were_not_counted_stay_in(tmp_path):
    uncounted = {name: np.full(200, -1, "i4") for name in GATE if "Phantom" in name}
    columns, _, monitor = opened(write_root(tmp_path / "pet.root", tree=GATE | uncounted), trues_only=True)
    assert len(columns["x1"]) == 200 - 200 // 7 and "only randoms" in monitor.warnings[0]


def test_trues_only_follows_the_marks_of_a_table():
    number = np.arange(60)
    marks = {"Scattered": number % 2, "random": number % 3 == 0, "delayed": number % 5 == 0}
    columns = opened(ring_events(60, SPACE) | marks | {"time": number}, trues_only=True)[0]
    assert columns["time"].tolist() == [k for k in range(0, 60, 2) if k % 3 and k % 5]


def test_gates_sinogram_columns_are_not_mirrored():
    turn = np.linspace(0, 3, 50)
    events = {"sinogramTheta": turn, "sinogramS": 30 * np.cos(turn) - 12 * np.sin(turn)}
    columns = opened(events, columns="theta=sinogramTheta,s=sinogramS")[0]
    np.testing.assert_allclose(30 * np.cos(columns["theta"]) + 12 * np.sin(columns["theta"]), columns["s"], atol=1e-4)


def test_branches_of_other_names_keep_their_delayeds_and_geant4s_unit(tmp_path):
    branches = gate_columns(SCAN, "Pre_{axis}{end}")
    path = write_root(tmp_path / "pet.root", Coincidences=branches, delay=branches)
    columns = opened(path, columns=",".join(f"{name}=Pre_{name.upper()}" for name in PLANE) + ",time=GlobalTime1")[0]
    np.testing.assert_allclose(columns["time"], np.tile(SCAN.ms / 1000, 2))
    assert columns["delayed"].sum() == 200
