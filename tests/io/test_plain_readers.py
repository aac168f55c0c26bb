import os
import subprocess
import sys
import tracemalloc
from collections import Counter

import h5py
import numpy as np
import pytest
from support.event_files import PLANE, SPACE, Listener, as_text, matrix, read_all, records, ring_events, save_hdf5

from rdsrebin import InputError
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._monitor import Monitor

ENDS, LINES = ring_events(200, PLANE), ring_events(200, ("theta", "s"))


@pytest.mark.parametrize(
    ("datasets", "keywords", "options", "message"),
    [
        ({name: values[:0] for name, values in ENDS.items()}, {}, {}, "no events"),
        ({}, {}, {}, "no events"),
        (ENDS | {"y2": ENDS["y2"][:-5]}, {}, {}, "unequal length.*y2 has 195"),
        ({name: ENDS[name] for name in PLANE[:3]}, {}, {}, "no column y2.*--columns y2=NAME"),
        (ENDS | {"z1": ENDS["x1"]}, {}, {}, "no column z2"),
        (ENDS | {"X1": ENDS["y1"]}, {}, {}, "both 'X1' and 'x1'"),
        (ENDS | {"x1": ENDS["x1"] * 1j}, {}, {}, "not real numbers"),
        (ENDS | {"delayed": np.full(200, 2)}, {}, {}, "delayed holds '2'"),
        (LINES | {"theta": np.degrees(LINES["theta"])}, {}, {}, "degrees.*--angle-unit"),
        (ENDS, {"units": {"x1": "inch"}}, {}, "'inch'.*--length-unit"),
        (ENDS, {"units": {"x1": "cm"}}, {}, "no unit for y1.*--length-unit"),
        (ENDS, {"attributes": {"fov_radius_mm": -1}}, {}, "fov_radius_mm"),
        (ENDS, {"attributes": {"format": "rdsrebin events", "format_version": 2}}, {}, "version 2.*Upgrade"),
        ({"a/lors": matrix(ENDS), "b/lors": matrix(ENDS)}, {}, {}, "several sets.*/a, /b.*--group"),
        ({"a": records(ENDS), "b": records(ENDS)}, {}, {}, "several sets.*--group"),
        ({"lors": np.ones((200, 5))}, {}, {}, "5 columns without names.*--columns"),
        ({"lors": np.ones((4, 6))}, {}, {}, "rows or the columns.*--columns"),
        ({"lors": np.ones((9, 8, 7))}, {}, {}, "no list of events"),
        (ENDS, {}, {"group": "scan"}, "no 'scan'.*/x1"),
        (ENDS, {}, {"columns": "x1=ax"}, "no column 'ax'"),
        (ENDS, {}, {"columns": "x1,x2,y1,y2"}, "names but no order"),
        ({"lors": matrix(ENDS)}, {}, {"columns": "theta,s"}, "lists 2 columns"),
        (ENDS, {}, {"trues_only": True}, "--trues-only"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, datasets, keywords, options, message):
    path = save_hdf5(tmp_path / "e.h5", datasets, **keywords)
    with pytest.raises(InputError, match=message) as refusal:
        read_all(path, **options)
    assert str(path) in str(refusal.value)


@pytest.mark.parametrize(
    ("columns", "message"), [("x1,q,x2,y2", "'q' is not"), ("x1,x1,x2,y2", "x1 twice"), ("x1=a,y1", "mixes")]
)
def test_a_bad_column_list_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_all(matrix(ENDS), columns=columns)


@pytest.mark.parametrize("order", ["z1,x1,y1,z2,x2,y2", "x1,x2,y1,y2,z1,z2", "x1,x2,y1,y2"])
def test_another_axis_order_is_refused_with_the_option_that_reads_it(order):
    columns = ring_events(200, order.split(","))
    with pytest.raises(InputError, match=f"--columns {order}"):
        read_all(matrix(columns))
    np.testing.assert_allclose(read_all(matrix(columns), columns=order)["y1"], columns["y1"], atol=1e-4)


def test_the_assumed_order_is_announced_and_one_event_is_enough():
    monitor = Listener()
    assert read_all(np.array([[1, 2, 3, 4]]), monitor=monitor) == {"x1": 1, "y1": 2, "x2": 3, "y2": 4}
    assert "x1,y1,x2,y2" in monitor.notices[0]


def test_what_is_no_event_file_is_refused(tmp_path):
    (tmp_path / "noise.h5").write_bytes(np.random.default_rng(0).bytes(5000))
    os.mkfifo(tmp_path / "pipe")
    for name, message in {"absent": "does not exist", ".": "folder", "noise.h5": "no known", "pipe": "pipe"}.items():
        with pytest.raises(InputError, match=message):
            read_all(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "e.npy", np.array([Trap()]))
    np.savez(tmp_path / "e.npz", x1=np.array([Trap()]))
    for name in ("e.npy", "e.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_all(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_dataset_that_was_never_filled_is_refused_at_once(tmp_path):
    with h5py.File(tmp_path / "e.h5", "w") as file:
        file.create_dataset("lors", (10**13, 4), "f4", chunks=(1024, 4))
    with pytest.raises(InputError, match="never filled"):
        read_all(tmp_path / "e.h5")


def test_degrees_are_noticed_late_in_a_sorted_file(monkeypatch):
    monkeypatch.setattr("rdsrebin._io.tables.arrays.chunk_length", lambda _: 4)
    with pytest.raises(InputError, match="degrees"):
        read_all({"theta": np.arange(180.0), "s": np.zeros(180)})


def test_the_users_unit_overrules_the_files_with_a_warning(tmp_path):
    monitor, path = Monitor(), save_hdf5(tmp_path / "e.h5", LINES, units={"s": "cm"})
    np.testing.assert_allclose(read_all(path, monitor=monitor, length_unit="mm")["s"], LINES["s"], atol=1e-4)
    assert "--length-unit mm" in monitor.warnings[0]


def test_nan_and_masked_rows_are_passed_on_as_nan():
    columns = read_all({"theta": [0, 1, 2], "s": np.ma.masked_equal([7, 8, 9], 9), "delayed": [1, np.nan, 0]})
    np.testing.assert_equal(columns, {"theta": [0, np.nan, 2], "s": [7, 8, np.nan], "delayed": [True, False, False]})


def test_large_counts_and_clock_values_keep_their_size():
    columns = read_all(
        {"theta": [0], "s": [0], "weight": np.array([2**40]), "time_ns": np.array([6664 * 10**9 + 1000])}
    )
    assert columns["weight"] == 2**40
    assert columns["time"] == pytest.approx(6664.000001, abs=1e-9)


def test_reading_takes_no_lock_and_needs_no_write_access(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    path = save_hdf5(tmp_path / "e.h5", ENDS, compression="gzip")
    path.chmod(0o444)
    with path.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert len(read_all(path)["x1"]) == 200


def test_a_file_that_the_caller_has_open_is_read(tmp_path):
    with h5py.File(save_hdf5(tmp_path / "e.h5", ENDS)) as file:
        assert len(read_all(tmp_path / "e.h5")["x1"]) == len(read_all(file)["x1"]) == 200


def test_linked_datasets_are_read_and_their_file_is_a_dependency(tmp_path):
    real = save_hdf5(tmp_path / "real.h5", ENDS)
    with h5py.File(tmp_path / "e.h5", "w") as file:
        file.update({name: h5py.ExternalLink("real.h5", name) for name in ENDS})
    assert real in open_events([tmp_path / "e.h5"], ReadOptions(), Monitor()).facts.files
    np.testing.assert_allclose(read_all(tmp_path / "e.h5")["y2"], ENDS["y2"], atol=1e-4)


@pytest.mark.parametrize("kind", ["h5", "npy", "npz", "csv"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("rdsrebin._io.tables.arrays.chunk_length", lambda _: 1000)
    monkeypatch.setattr("rdsrebin._io.tables.text._BLOCK_CHARACTERS", 30_000)
    path, peaks = tmp_path / f"e.{kind}", []
    for copies in (25, 250):
        columns = {name: np.tile(values, copies) for name, values in ENDS.items()}
        {
            "h5": lambda: save_hdf5(path, columns),  # noqa: B023
            "npy": lambda: np.save(path, matrix(columns).T.copy()),  # noqa: B023
            "npz": lambda: np.savez(path, **columns),  # noqa: B023
            "csv": lambda: path.write_text(as_text(ENDS, header=False) * copies),  # noqa: B023
        }[kind]()
        source = open_events([path], ReadOptions(), Monitor())
        tracemalloc.start()
        assert sum(len(chunk["x1"]) for chunk in source.chunks(Counter())) == 200 * copies
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_plain_file_loads_no_other_formats_library(tmp_path):
    code = (
        "import sys, pathlib; from rdsrebin._pipeline.steps.inputs import *;"
        "load_inputs(Settings(events=(pathlib.Path(sys.argv[1]),)), Monitor());"
        "print(*{'pyarrow', 'nibabel', 'scipy', 'uproot', 'petsird', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, save_hdf5(tmp_path / "e.h5", ENDS)], capture_output=True, check=True
    )
    assert not done.stdout.strip()


class TestSeveralFiles:
    def test_endpoints_join_lines(self):
        joined = read_all({"x1": [5], "y1": [-9], "x2": [5], "y2": [9]}, {"theta": [1], "s": [2]})
        np.testing.assert_allclose([joined["theta"], joined["s"]], [[0, 1], [5, 2]], atol=1e-6)

    def test_weights_and_flags_are_kept_where_only_one_file_has_them(self):
        joined = read_all({"theta": [0], "s": [0], "weight": [3], "delayed": [True]}, {"theta": [1], "s": [2]})
        assert joined["weight"].tolist() == [3, 1]
        assert joined["delayed"].tolist() == [True, False]

    def test_a_column_that_one_file_lacks_is_given_up_with_a_warning(self):
        monitor = Monitor()
        assert set(read_all(ring_events(9, SPACE), ENDS, monitor=monitor)) == set(PLANE)
        assert "no z column" in monitor.warnings[0]

    def test_radii_that_differ_are_not_used(self):
        monitor = Monitor()
        source = open_events([ENDS | {"fov_radius_mm": 90}, ENDS | {"fov_radius_mm": 80}], ReadOptions(), monitor)
        assert source.facts.radius_mm is None
        assert "different radii" in monitor.warnings[0]

    def test_one_file_twice_is_refused(self, tmp_path):
        (tmp_path / "link.h5").symlink_to(save_hdf5(tmp_path / "e.h5", ENDS))
        with pytest.raises(InputError, match="twice"):
            read_all(tmp_path / "e.h5", tmp_path / "link.h5")

    def test_an_empty_part_is_only_a_warning(self, tmp_path):
        monitor = Monitor()
        (tmp_path / "none.csv").write_text("x1,y1,x2,y2\n")
        assert len(read_all(ENDS, monitor=monitor, delayed_events=(tmp_path / "none.csv",))["x1"]) == 200
        assert "none.csv holds no events" in monitor.warnings[0]
