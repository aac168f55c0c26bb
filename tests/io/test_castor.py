"""CASToR: what its headers state, and its scanner files."""

from dataclasses import replace

import numpy as np
import pytest
from support import scanner_files as files
from support.damage import assert_survives_damage
from support.scanner_files import SMALL, ends_of, random_scan, read

from rdsrebin import InputError
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor

GEOM = """modality : PET
scanner radius : 50  # to the faces
number of rsectors : 4
number of crystals transaxial : 2
number of crystals axial : 2
crystals size trans : 4
crystals size axial : 3
crystals size depth : 20
crystal gap transaxial : 1
module gap transaxial :   # optional
"""


def geom(folder, lines="", text=GEOM):
    (folder / "ring.geom").write_text(text + lines)
    return load_scanner(folder / "ring.geom", Monitor())


def test_what_a_header_states(tmp_path):
    keys = ["Start time (s): 30", "Duration (s): 1500", "Horizontal bed relative position (mm): -100.5"]
    scan = replace(random_scan(), ms=np.zeros(200, int))
    path = files.write_castor(tmp_path, scan, ["TOF information"], keys=[*keys, "TOF resolution (ps): 380"])
    columns, _, monitor, facts = read(path)
    assert (facts.start_s, facts.duration_s, facts.bed_mm, facts.tof_fwhm_ps) == (30, 1500, -100.5, 380)
    assert "time" not in columns and not monitor.warnings
    data = tmp_path / "scan.cdf"
    data.write_bytes(data.read_bytes()[:2400])  # as long as all its events would be without TOF
    columns, _, monitor, facts = read(path)
    assert (len(columns["tof"]), facts.duration_s) == (150, None) and "cut short" in monitor.warnings[0]


def test_what_is_not_applied_is_reported(tmp_path):
    path = files.write_castor(tmp_path, random_scan(), ["POI correction"], keys=["Calibration factor: 2e5"])
    preset, positions, calibration = read(path, "vereos")[2].warnings
    assert "interaction" in positions and "calibration factor" in calibration and "built-in Vereos" in preset


def test_a_field_that_no_flag_names_is_not_taken_for_wider_floats(tmp_path):
    path = files.write_castor(tmp_path, random_scan(), ["Random correction", "TOF information"])
    path.write_text(path.read_text().replace("Random correction flag: 1", ""))
    with pytest.raises(InputError, match="no times in ps"):
        read(path)


def test_a_description_worked_by_hand(tmp_path):
    centres = geom(tmp_path).centres
    np.testing.assert_allclose(
        centres[:4], [[-2.5, 60, -1.5], [2.5, 60, -1.5], [60, 2.5, -1.5], [60, -2.5, -1.5]], atol=1e-5
    )
    np.testing.assert_allclose(centres[8:], centres[:8] + np.array([0, 0, 3]), atol=1e-5)
    np.testing.assert_allclose(geom(tmp_path, "rotation direction: CCW").centres, centres * (-1, 1, 1), atol=1e-5)
    turned = geom(tmp_path, "rsectors first angle: 90\nrsectors angular span: 180\nmean depth of interaction: 4")
    np.testing.assert_allclose(turned.centres[[0, 4]], [[54, 2.5, -1.5], [2.5, -54, -1.5]], atol=1e-5)
    shifted = geom(tmp_path, "rsectors nbZShift: 2\nrsectors ZShift: 0, 7").centres
    assert shifted[:8, 2].tolist() == [-1.5, -1.5, 5.5, 5.5] * 2


def test_parts_and_layers_of_a_description(tmp_path):
    parts = "number of modules transaxial: 2\nmodule gap transaxial: 3\nnumber of submodules axial: 2\n"
    scanner = geom(tmp_path, parts + "submodule gap axial: 1\nnumber of rsectors axial: 2\nrsector gap axial: 10\n")
    assert scanner.centres[:4, 0].tolist() == [-8.5, -3.5, 3.5, 8.5]
    assert scanner.centres[::16, 2].tolist() == [-16.5, -13.5, -9.5, -6.5, 6.5, 9.5, 13.5, 16.5]
    layered = geom(tmp_path, "number of layers: 2\nnumber of elements: 32", GEOM.replace(": 50", ": 50, 70"))
    assert (layered.layers, layered.centres[[0, 16], 1].tolist()) == (2, [60, 80])
    assert geom(tmp_path, "min angle difference: 120").radius_mm == 30


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("number of elements: 17", "describes 16 crystals"),
        ("crystal gap axial: 0,5", "there are 1 layer"),
        ("rsectors ZShift: 3", "nbZShift"),
        ("rotation direction: left", "neither CW"),
        ("mean depth of interaction: 21", "more than"),
        ("number of modules axial: 1.5", "not a whole number"),
    ],
)
def test_faulty_descriptions(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        geom(tmp_path, lines)


@pytest.mark.parametrize("form", ["geom", "glut", "text"])
def test_each_form_of_scanner_is_found_beside_the_header(tmp_path, form):
    scan = random_scan()
    path, table = files.write_castor(tmp_path, scan), tmp_path / "ring.lut"
    if form == "text":
        np.savetxt(table, np.hstack([SMALL.centres, SMALL.centres]), "%.5f")
    else:
        table.rename(tmp_path / "ring.glut")
        (tmp_path / "ring.hscan").rename(tmp_path / "ring.ghscan")
    if form == "geom":
        (tmp_path / "ring.glut").unlink()
        sizes = "crystals size trans: 3\ncrystals size axial: 4\ncrystals size depth: 20\nrotation direction: CCW\n"
        counts = "number of rsectors: 96\nnumber of crystals transaxial: 1\nnumber of crystals axial: 12\n"
        geom(tmp_path, "scanner radius: 50\nrsectors first angle: -90", sizes + counts)
    np.testing.assert_allclose(ends_of(read(path)[0]), scan.ends, atol=1e-4)


@pytest.mark.parametrize(("turn", "warned"), [(1, False), (-1, True), (1j, True), (0, True)])
def test_lines_end_at_the_mean_depth_whichever_way_the_table_points(tmp_path, turn, warned):
    along = turn * (SMALL.centres[:, 0] + 1j * SMALL.centres[:, 1]) / 60
    np.column_stack([SMALL.centres, along.real, along.imag, 0 * along.real]).astype("<f4").tofile(tmp_path / "a.lut")
    layers = "number of layers: 2\nnumber of crystals in layer(s): 1000, 152\nnumber of elements: 1152\n"
    (tmp_path / "a.hscan").write_text(layers + "crystals size depth: 20, 10\nmean depth of interaction: 15.6, -1")
    monitor = Monitor()
    radii = np.hypot(*load_scanner(tmp_path / "a.lut", monitor).centres.T[:2])
    np.testing.assert_allclose(radii, np.repeat([65.6, 60], [1000, 152]), atol=1e-4)
    assert bool(monitor.warnings) == warned


def test_a_damaged_description_is_read_or_refused(tmp_path):
    geom(tmp_path, "number of layers: 1\nmean depth of interaction: 4\nrsectors nbZShift: 1\nrsectors ZShift: 2")
    assert_survives_damage(tmp_path / "ring.geom", lambda: load_scanner(tmp_path / "ring.geom", Monitor()))
