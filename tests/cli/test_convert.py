import errno

import h5py
import numpy as np
import pytest
from support.event_files import PLANE, as_text, ring_events

ENDS = ring_events(300, PLANE)


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "scan.csv").write_text(as_text(ENDS))
    return tmp_path / "scan.csv"


def test_the_plain_layout_is_written_with_units_and_a_version(cli, scan):
    cli("convert", scan, "--length-unit", "cm", "--radius", 900)
    with h5py.File("scan_events.h5") as file:
        np.testing.assert_allclose(file["y2"], 10 * ENDS["y2"], atol=1e-3)
        assert set(file) == set(PLANE)
        assert (file["x1"].attrs["units"], file.attrs["fov_radius_mm"], file.attrs["format_version"]) == ("mm", 900, 1)


def test_nothing_is_replaced_unasked_and_an_input_never(cli, scan, tmp_path):
    (tmp_path / "out.h5").write_text("mine")
    assert "--overwrite" in cli("convert", scan, "--out", "out.h5", code=2).stderr
    assert "being read" in cli("convert", scan, "--out", scan, "--overwrite", code=2).stderr
    assert "is a folder" in cli("convert", scan, "--out", tmp_path, "--overwrite", code=2).stderr
    assert "cannot be written" in cli("convert", scan, "--out", "out.h5/below.h5", code=2).stderr
    assert (tmp_path / "out.h5").read_text() == "mine"
    cli("convert", scan, "--out", "out.h5", "--overwrite")
    assert h5py.is_hdf5("out.h5")


def test_a_fault_late_in_the_input_leaves_the_old_output(cli, scan, tmp_path, monkeypatch):
    monkeypatch.setattr("rdsrebin._io.tables.text._BLOCK_CHARACTERS", 500)
    scan.write_text(scan.read_text() + "1,2,3,oops\n1,2,3,4\n")
    (tmp_path / "out.h5").write_text("old")
    assert "line 302" in cli("convert", scan, "--out", "out.h5", "--overwrite", code=2).stderr
    assert (tmp_path / "out.h5").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"scan.csv", "out.h5"}


def test_a_full_disk_is_a_failure_that_leaves_nothing(cli, scan, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("os.fsync", full)
    assert "No space left" in cli("convert", scan, code=1).stderr
    assert list(tmp_path.iterdir()) == [scan]
