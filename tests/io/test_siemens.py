"""Siemens lists: what their headers state, the DICOM wrappers, and bins that merge rings and views."""

from dataclasses import replace

import numpy as np
import pytest
from support import scanner_files as files
from support.scanner_files import MCT, MMR, Scan, ends_of, random_scan, read, scan_of

from rdsrebin import InputError, rebin
from rdsrebin._io.scanners import is_normalisation, load_normalisation, load_scanner
from rdsrebin._monitor import Monitor

BED = "start horizontal bed position (mm)"


def test_what_a_header_states(tmp_path):
    keys = {BED: -200, "image duration (sec)": 90, "%maximum ring difference": 63, "gantry crystal radius (cm)": 33}
    keys |= {"%energy window lower level (keV) [1]": 400, "%energy window upper level (keV) [1]": 640}
    keys |= {"%study date (yyyy:mm:dd)": "1970:01:02", "%study time (hh:mm:ss GMT+00:00)": "00:01:00"}
    scan = random_scan(cylinder=MMR)
    columns, _, monitor, facts = read(files.write_petlink(tmp_path, scan, **keys))
    assert (facts.bed_mm, facts.start_s, facts.duration_s, monitor.warnings) == (200, 86460, 90, [])
    np.testing.assert_allclose(np.hypot(columns["x1"], columns["y1"]), 337, rtol=1e-6)
    for scanner in (facts.scanner, read(tmp_path / "scan.l", "mmr")[3].scanner):
        assert (scanner.energy_window_kev, scanner.max_ring_difference) == ((400, 640), 63)
    keys["%total listmode word counts"] = 10**6
    assert read(files.write_petlink(tmp_path, scan, **keys))[3].duration_s is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({BED: 0, "end horizontal bed position (mm)": -700}, "bed moved"),
        ({"horizontal bed translation": "continuous"}, "bed moved"),
        ({"gantry tilt angle (degrees)": 3}, "tilt"),
        ({"%comment": "PET/CT gantry offset during PET acquisition was x=0.0mm, y=-1.25mm, z=0.0mm"}, "y=-1.25mm"),
        ({"%patient orientation": "HFDL"}, "HFDL"),
    ],
)
def test_what_is_not_applied_is_reported(tmp_path, keys, message):
    (warning,) = read(files.write_petlink(tmp_path, random_scan(cylinder=MMR), **keys))[2].warnings
    assert message in warning


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("form", ["inside", "bf", "ptd"])
def test_a_normalisation_in_dicom_is_the_bare_one(tmp_path, form, implicit):
    rng = np.random.default_rng(3)
    components = [rng.uniform(0.5, 1.5, shape) for shape in ((127, 344), (344, 9), (64, 504), (837,))]
    header = files.write_normalisation(tmp_path, *components)
    bare = load_normalisation(header, Monitor())
    path = files.wrap_in_dicom(header, tmp_path / "norm.n", form, implicit)
    for name in {path, *tmp_path.glob("*.bf")}:
        assert is_normalisation(name)
        np.testing.assert_equal(load_scanner(name, Monitor()).efficiency, bare.efficiency)
        with pytest.raises(InputError, match="--sensitivity"):
            read(name)


def test_wrapped_lists_that_lack_a_part(tmp_path):
    scan, keys = random_scan(cylinder=MMR), {"%total listmode word counts": 170}
    path = files.wrap_in_dicom(files.write_petlink(tmp_path, scan, **keys), tmp_path / "scan.l", "bf")
    assert not is_normalisation(path)
    np.testing.assert_allclose(ends_of(read(tmp_path / "scan.bf")[0]), scan.ends, atol=1e-4)
    (tmp_path / "scan.bf").unlink()
    with pytest.raises(InputError, match=r"header only.*scan\.bf"):
        read(path)
    path.write_bytes(path.read_bytes().replace(b"INTERFILE", b"SOMETHING"))
    with pytest.raises(InputError, match="not its images"):
        read(path)
    for form in ("ptd", "inside"):
        path = files.wrap_in_dicom(files.write_petlink(tmp_path, scan), tmp_path / "scan.l", form)
        path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"lacks the header that ends a \.ptd"):
        read(tmp_path / "scan.ptd")
    assert "cut short" in read(path)[2].warnings[0]


def crystal_ids(columns):
    """(2, events) on the mCT, from the endpoints."""
    x, y, z = ends_of(columns).reshape(-1, 2, 3).T
    return (np.rint(z / MCT.pitch + 27) * 672 + np.rint(np.arctan2(x, -y) / (2 * np.pi) * 672) % 672).astype(int)


def test_an_mct_event_stays_in_its_bin_on_real_crystals(tmp_path):
    scan = random_scan(count=9000, cylinder=MCT)
    tof_bin = scan.tof % 13 - 6
    columns, dropped, _, facts = read(files.write_mct(tmp_path, scan, tof_bin))
    ids, prompt = crystal_ids(columns), ~scan.delayed
    assert files.mct_recorded(ids).all() and not dropped and facts.scanner.tof_fwhm_ps == 555
    assert (np.isnan(columns["tof"]) == scan.delayed).all() and (columns["delayed"] == scan.delayed).all()
    again = files.mct_addresses(ids[:, prompt], np.rint(columns["tof"][prompt] / -312).astype(int))
    np.testing.assert_equal(again, files.mct_addresses(scan.ids, tof_bin)[prompt])


def test_mct_times_of_flight_lead_to_the_source(tmp_path):
    rng, source = np.random.default_rng(2), np.array([150.0, -80.0, 20.0])
    scan = scan_of(MCT.detect(np.tile(source, (8000, 1)), rng), MCT, rng)
    near, far = (np.linalg.norm(end - source, axis=1) for end in np.hsplit(scan.ends, 2))
    columns = read(files.write_mct(tmp_path, scan, np.rint((far - near) / 0.29979 / 312).astype(int)))[0]
    first, second = np.hsplit(ends_of(columns), 2)
    heading = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    emissions = (first + second) / 2 + heading * 0.29979 / 2 * columns["tof"][:, None]
    np.testing.assert_allclose(np.nanmean(emissions, axis=0), source, atol=1.5)


def test_the_pairs_of_a_merged_bin_are_drawn_evenly(tmp_path):
    """Rings 20 and 25 share their sinogram with five other pairs, and their view with one other."""
    ids = np.tile([[20 * 672 + 30], [25 * 672 + 366]], 24_000)
    scan = Scan(MCT, ids, np.zeros(24_000, int), np.zeros(24_000, bool))
    drawn = crystal_ids(read(files.write_mct(tmp_path, scan, 0 * ids[0]))[0])
    counts = np.unique(drawn, axis=1, return_counts=True)[1]
    assert len(counts) == 12 and np.abs(counts - 2000).max() < 4 * np.sqrt(2000)


def test_an_mmr_list_of_span_11(tmp_path):
    """After the 127 sinograms of segment 0 come those of −1, which begin at r₁ + r₂ = 6."""
    scan = random_scan(count=300, cylinder=MMR)
    address = ((127 + 30) * 252 + 10) * 344 + 172
    columns = read(files.write_petlink(tmp_path, scan, np.full(len(scan.ms), address), **{"%axial compression": 11}))[0]
    rings = np.rint(np.stack([columns["z1"], columns["z2"]]) / MMR.pitch + 31.5)
    assert set(rings.sum(axis=0)) == {36} and set(rings[1] - rings[0]) == set(range(-16, -5, 2))
    np.testing.assert_allclose(ends_of(columns)[0, [0, 1, 3, 4]], MMR.centres[[10, 262], :2].ravel(), atol=1e-4)


def test_gaps_in_other_places_are_noticed(tmp_path):
    scan = random_scan(count=9000, cylinder=MCT)
    turned = scan.ids // 672 * 672 + (scan.ids + 5) % 672
    with pytest.raises(InputError, match="crystals that mCT does not have"):
        read(files.write_mct(tmp_path, replace(scan, ids=turned)))
    with pytest.raises(InputError, match="segment table"):
        read(files.write_mct(tmp_path, scan, **{"%axial compression": 7}))


def test_a_uniform_cylinder_in_the_mct_comes_out_flat(tmp_path):
    rng, count = np.random.default_rng(5), 2_000_000
    xy = 30 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    ids = MCT.detect(np.stack([xy.real, xy.imag, rng.uniform(-120, 120, count)], axis=1), rng)
    scan = replace(scan := scan_of(ids, MCT, rng), delayed=0 * scan.delayed)
    grid = {"radius": 36, "angles": 12, "bins": 9, "slices": 9, "z_range": (-91.2, 91.2)}
    result = rebin(files.write_mct(tmp_path, scan, 0 * scan.ms), method="histogram", threads=1, **grid)
    middle = result.sinogram[:, :, 2:7]
    for axes in ((1, 2), (0, 2)):
        np.testing.assert_allclose(middle.mean(axes) / middle.mean(), 1, atol=0.04)
    chords = np.sqrt(900 - np.linspace(-19.95, 19.95, 400) ** 2).reshape(5, -1).mean(axis=1)
    np.testing.assert_allclose(middle.mean((0, 1)) / middle.mean(), chords / chords.mean(), atol=0.03)
