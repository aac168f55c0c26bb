"""Time of flight from tables, GATE and PETSIRD: the emission lies c·tof/2 from the mid-point, towards end 2."""

import json
from collections import Counter

import numpy as np
import pytest
from support import petsird_files
from support.event_files import PLANE, SPACE, as_text, crystal_table, opened, ring_events, save_hdf5
from support.scanner_files import SMALL, write_root

from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.events import open_source
from rdsrebin._settings import Settings

ENDS = ring_events(300, SPACE)
TOF = np.random.default_rng(0).normal(0, 300, 300).round(1)


@pytest.mark.parametrize(("name", "size"), [("tof", 1), ("TOF (ns)", 1e3), ("tofNs", 1e3), ("time_of_flight_s", 1e12)])
def test_names_and_units(name, size):
    columns, _, monitor = opened(ENDS | {name: TOF / size}, time_unit="ms")
    np.testing.assert_allclose(columns["tof"], TOF, atol=1e-3)
    assert columns["tof"].dtype == np.float32 and not monitor.warnings


def test_each_container_states_resolutions_and_convert_keeps_them(cli, tmp_path):
    stated = {"tof_fwhm_ps": 380.0, "energy_window_kev": (425.0, 650.0), "energy_resolution": 11.5}
    save_hdf5(tmp_path / "a.h5", ENDS | {"tof": TOF / 1e3}, {"tof": "ns"}, stated | {"units": "mm"})
    np.savez(tmp_path / "a.npz", **ENDS, tof=TOF, **stated)
    above = "# tof_fwhm_ps = 380\n# energy_window_kev: 425-650\n# energy_resolution = 11,5 %\n"
    (tmp_path / "a.csv").write_text(above + as_text(ENDS | {"tof": TOF}))
    for name in ("a.h5", "a.npz", "a.csv"):
        cli("convert", name, "--out", "plain.h5", "--overwrite")
        columns, facts, _ = opened(tmp_path / "plain.h5")
        np.testing.assert_allclose(columns["tof"], TOF, atol=1e-3)
        assert {key: getattr(facts, key) for key in stated} == stated
    found = json.loads(cli("inspect", "a.h5", "--json", "--tof-fwhm", 200).stdout)
    assert (found["tof_fwhm_ps"], found["tof_range_ps"]) == (200, pytest.approx([TOF.min(), TOF.max()]))


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"tof": TOF / 1e3}, "another unit"),
        ({"tof": (TOF / 100).round()}, "bin numbers"),
        ({"tof": 0 * TOF}, "always 0"),
        ({"tof_mm": TOF}, "its unit is 'mm'"),
        ({"tof": TOF[:7]}, "each event"),
        ({"tof": np.full(300, "n/a")}, "more than numbers"),
    ],
)
def test_a_column_that_cannot_be_tof_is_left_out(extra, cause):
    columns, _, monitor = opened(ENDS | extra)
    assert set(columns) == set(SPACE) and cause in monitor.warnings[0]
    assert not opened(ENDS | extra, tof="off")[2].warnings


def test_files_without_tof_give_nan_and_lines_give_none(tmp_path):
    late = save_hdf5(tmp_path / "late.h5", ENDS | {"tof": TOF + 1e5})
    columns, facts, _ = opened(ENDS, ENDS | {"tof": TOF, "tof_fwhm_ps": [400]}, delayed_events=(late,))
    np.testing.assert_allclose(columns["tof"], np.r_[np.nan * TOF, TOF, np.nan * TOF], atol=1e-3)
    assert facts.tof_fwhm_ps == 400
    assert "tof" not in opened(ENDS | {"tof": TOF}, ring_events(9, ("theta", "s", "z")))[0]


def test_off_and_flip_keep_the_crystal_numbers(tmp_path):
    events = {"det1": np.arange(300), "det2": np.arange(300) + 48, "tof": TOF}
    given = {"events": (events,), "scanner": crystal_table(tmp_path / "ring.txt", SMALL.centres)}
    off, flipped = (
        next(open_source(Settings(**given, tof=tof), Monitor()).pairs(Counter())) for tof in ("off", "flip")
    )
    assert set(off) == {"first", "second"}
    np.testing.assert_allclose(flipped["tof"], -TOF, atol=1e-3)


@pytest.mark.parametrize(
    ("place", "time", "second"), [("globalPos{}{}", "time", 1), ("PostPosition_{}{}", "GlobalTime", 1e9)]
)
def test_gate_puts_the_emission_where_the_photons_left(tmp_path, place, time, second):
    one, two = (np.array([ENDS[axis + end] for axis in "xyz"]) for end in "12")
    origin = one + np.linspace(0.1, 0.9, 300) * (two - one)
    branches = {place.format(name[0].upper(), name[1]): values for name, values in ENDS.items()}
    for end, hit in (("1", one), ("2", two)):
        branches[time + end] = (100 + np.linalg.norm(hit - origin, axis=0) / 299_792_458e3) * second
    path = write_root(tmp_path / "pet.root", Coincidences=branches, delay=branches)
    columns = opened(path)[0]
    found = (one + two) / 2 + columns["tof"][:300] * 0.149896 * (two - one) / np.linalg.norm(two - one, axis=0)
    np.testing.assert_allclose(found, origin, atol=0.01)
    assert np.isnan(columns["tof"][300:]).all()
    swapped = ",".join(f"{name}={place.format(name[0].upper(), 3 - int(name[1]))}" for name in PLANE)
    assert "tof" not in opened(path, columns=swapped)[0]


def test_petsird_gives_the_centres_of_uneven_bins(tmp_path):
    edges = petsird_files.package().BinEdges(edges=np.array([-90, -30, 0, 15], "f4"))
    block = petsird_files.events_block(0, 1, np.array([[48] * 4, [0] * 4]), [0, 1, 2, 3])
    stated = {"tof_bin_edges": [[edges]], "tof_resolution": [[60.0]], "energy_resolution_at_511": [0.11]}
    columns, facts, _ = opened(petsird_files.write(tmp_path / "a.petsird", [block], **stated))
    np.testing.assert_allclose(columns["tof"], [-400.28, -100.07, 50.03, np.nan], atol=0.01)
    assert (round(facts.tof_fwhm_ps), facts.energy_window_kev, facts.energy_resolution) == (400, (400, 600), 11)
