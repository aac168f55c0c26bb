"""YRT-PET, GE RDF9 and the Inveon, beyond what the readers' contract asks."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import scanner_files as files
from support.damage import assert_survives_damage
from support.scanner_files import GE, INVEON, ends_of, random_scan, read

from rdsrebin import InputError
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor

LANDMARK = "AcqParameters/LandmarkParameters"


@pytest.mark.parametrize("floats", ["", ",tof", ",randoms", ",tof,randoms"])
@pytest.mark.parametrize("crystals", ["time,det1,det2", "time,det1,doi1,det2,doi2"])
def test_yrt_fields_are_found_or_asked_for(tmp_path, crystals, floats):
    scan, fields = random_scan(), crystals + floats
    path, options = files.write_yrt(tmp_path, scan, fields.split(",")), {}
    if floats == ",randoms":
        with pytest.raises(InputError, match=f"--columns {crystals},tof or --columns {fields}"):
            read(path, tmp_path / "ring.json")
        options = {"columns": fields}
    columns, _, monitor, _ = read(path, tmp_path / "ring.json", **options)
    np.testing.assert_allclose(ends_of(columns), scan.ends, atol=1e-4)
    np.testing.assert_equal(columns.get("tof"), scan.tof if "tof" in floats else None)
    assert len(monitor.warnings) == ("doi" in fields) + ("randoms" in fields)


def test_yrt_refusals(tmp_path):
    scan = random_scan()
    path, scanner = (
        files.write_yrt(tmp_path, replace(scan, ms=scan.ms[::-1] * 9 + np.arange(200) % 2)),
        tmp_path / "ring.json",
    )
    for options, message in [
        ({}, "rising times"),
        ({"columns": "x1,y1"}, "must be"),
        ({"columns": "time,det1,det2"}, "not hold"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, scanner, **options)
    assert len(read(path, scanner, columns="time,det1,det2,tof")[0]["x1"]) == 200
    with pytest.raises(InputError, match="--scanner"):
        read(path)


def test_a_yrt_scanner_without_a_table(tmp_path):
    keys = {"detsPerRing": 8, "numRings": 2, "numDOI": 2, "detsPerBlock": 2, "scannerRadius": 50, "crystalDepth": 10}
    keys |= {"crystalSize_trans": 4, "axialFOV": 6, "maxRingDiff": 0, "minAngDiff": 3, "detMask": "mask.raw"}
    (path := tmp_path / "toy.json").write_text(json.dumps(keys))
    (tmp_path / "mask.raw").write_bytes(b"\1" * 31 + b"\0")
    scanner = load_scanner(path, Monitor())
    expected = [[55, -2, -1.5], [55, 2, -1.5], [2, 55, -1.5], [55, -2, 1.5], [65, -2, -1.5]]
    np.testing.assert_allclose(scanner.centres[[0, 1, 2, 8, 16]], expected, atol=1e-5)
    assert (scanner.layers, scanner.max_ring_difference, scanner.radius_mm) == (2, 0, 21.1)
    assert np.flatnonzero(scanner.efficiency == 0).tolist() == [31] and scanner.labels[25].tolist() == [1, 1, 1]
    assert_survives_damage(path, lambda: load_scanner(path, Monitor()))


def test_inveon_delayeds_and_headers(tmp_path):
    scan = random_scan(cylinder=INVEON)
    path, header = files.write_inveon(tmp_path, scan), tmp_path / "scan.lst.hdr"
    header.write_text("# Scanner model\nmodel 5000\n")
    columns, _, monitor, _ = read(header)
    assert (columns["delayed"] == scan.delayed).all() and "turned or mirrored" in monitor.warnings[0]
    np.savetxt(tmp_path / "own.txt", INVEON.centres * (-1, 1, 1), "%.4f")
    mirrored, _, monitor, _ = read(path, tmp_path / "own.txt")
    assert np.allclose(mirrored["x1"], -columns["x1"], atol=1e-3) and not monitor.warnings
    header.write_text("model 2500\n")
    with pytest.raises(InputError, match="model 2500"):
        read(path)


def test_what_an_rdf9_header_states(tmp_path):
    keys = {f"{LANDMARK}/patientEntry": 1, f"{LANDMARK}/patientPosition": 0, "AcqStats/frameDuration": 90_500}
    keys |= {f"AcqParameters/EDCATParameters/{end}_energy_limit": kev for end, kev in (("lower", 425), ("upper", 650))}
    scan = random_scan(cylinder=GE)
    columns, _, _, facts = read(files.write_rdf9(tmp_path, scan, keys, compression="gzip", chunks=(101,)))
    np.testing.assert_allclose(columns["tof"], 13 * scan.tof, rtol=1e-6)
    assert (facts.patient_position, facts.duration_s) == ("FFS", 90.5)
    assert (facts.scanner.tof_fwhm_ps, facts.scanner.energy_window_kev) == (380, (425, 650))


def test_the_signas_blocks_are_numbered_as_its_lists_number_them(tmp_path):
    sizes = {"radialModulesPerSystem": 28, "radialBlocksPerModule": 4, "axialCrystalsPerBlock": 9}
    sizes |= {"axialBlocksPerModule": 5, "effectiveRingDiameter": 640.6, "detectorAxialSize": 250.4}
    sizes |= {"transaxial_crystal_0_offset": -5.23, "timingResolutionInPico": 0}
    scan = random_scan(cylinder=files.Cylinder(45, 448, 320.3, 5.56))
    path = files.write_rdf9(tmp_path, scan, {f"SystemGeometry/{key}": value for key, value in sizes.items()})
    cylinder, blocks = read(path), read(path, "signa")
    assert np.abs(ends_of(cylinder[0]) - ends_of(blocks[0])).max() < 4.5 and cylinder[3].scanner.tof_fwhm_ps == 390


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("ListHeader/isListCompressed", 1, "compressed"),
        ("RDFConfiguration/fileVersion/majorVersion", 10, "version 10"),
        ("SystemGeometry/effectiveRingDiameter", 0, "effectiveRingDiameter is 0"),
        ("SystemGeometry/radialModulesPerSystem", 4, "does not have"),
    ],
)
def test_rdf9_refusals(tmp_path, key, value, message):
    with pytest.raises(InputError, match=message):
        read(files.write_rdf9(tmp_path, random_scan(cylinder=GE), {key: value}))


def test_an_rdf9_stream_that_is_padded_cut_or_broken(tmp_path):
    path = files.write_rdf9(tmp_path, random_scan(cylinder=GE), maxshape=(None,))
    for change, events in ((11, 200), (-13, 199)):
        with h5py.File(path, "r+") as file:
            file["ListData/listData"].resize((len(file["ListData/listData"]) + change,))
        columns, dropped, _, _ = read(path)
        assert (len(columns["x1"]), dropped.total()) == (events, 200 - events)
    with h5py.File(path, "r+") as file:
        file["ListData/listData"][6] = 4
    with pytest.raises(InputError, match="byte 6 of its list has no length"):
        read(path)


def test_rdf9_beds_are_not_joined_by_a_guess(tmp_path):
    paths = [
        files.write_rdf9(tmp_path, random_scan(cylinder=GE), {f"{LANDMARK}/absTableLongitude": 900 * k}).rename(
            tmp_path / f"{k}.BLF"
        )
        for k in (1, 2)
    ]
    with pytest.raises(InputError, match="different bed positions"):
        open_events(paths, ReadOptions(), Monitor())
