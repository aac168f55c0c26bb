from pathlib import Path

import nibabel
import numpy as np
import pytest

from rdsrebin import InputError
from rdsrebin._io.containers.interfile_sinogram import read_sinogram
from rdsrebin._io.containers.nifti import NiftiWriter
from rdsrebin._io.exports import SinogramExports
from rdsrebin._io.maps.background import read_background
from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._io.maps.sensitivity import Placement, read_sensitivity
from rdsrebin._io.results.names import EXPORT_FILES
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume

SMALL_LONG = Path(__file__).parents[3] / "shared/data/interfile/smalllong.hs"
FRAMES = ((0.0, 30.0), (30.0, 60.0))


def blob(grid):
    """A Gaussian source at (12, −7), brighter from slice to slice."""
    offset = grid.s - (12 * np.cos(grid.theta) - 7 * np.sin(grid.theta))[:, None]
    return np.multiply.outer(1 + np.arange(grid.slices), np.exp(-(offset**2) / 32)).reshape(grid.shape).astype("f4")


def export(folder, grid, frames=None, position=None):
    stack = np.stack([blob(grid) * (k + 1) for k in range(len(frames or [0]))])
    with SinogramExports(folder, list(EXPORT_FILES), grid, frames, position) as exports:
        for sinogram in stack:
            exports.add(sinogram)
    return stack if frames else stack[0]


def source_position(rows, theta, s):
    return np.linalg.lstsq(np.c_[np.cos(theta), np.sin(theta)], rows @ s / rows.sum(1))[0]


@pytest.mark.parametrize("frames", [None, FRAMES])
@pytest.mark.parametrize("grid", [SinogramGrid(6, 8, 40), SinogramGrid(6, 9, 45, 3, (2, 14))])
def test_npy_and_nifti_hold_the_sinogram(tmp_path, grid, frames):
    sinogram = export(tmp_path, grid, frames)
    fixed = {name for names in EXPORT_FILES.values() for name in names}
    by_frame = {"sinogram_f1.hs", "sinogram_f1.s", "sinogram_f2.hs", "sinogram_f2.s"} if frames else set()
    assert {path.name for path in tmp_path.iterdir()} == fixed | by_frame
    np.testing.assert_array_equal(np.load(tmp_path / "sinogram.npy"), sinogram)
    image = nibabel.load(tmp_path / "sinogram.nii.gz")
    np.testing.assert_array_equal(image.get_fdata().T.squeeze(), sinogram)
    np.testing.assert_allclose(image.affine @ [1, 2, 0, 1], [grid.s[1], 60, grid.z[0], 1])


@pytest.mark.parametrize("bins", [40, 41])
def test_stirs_rules_find_the_source_in_the_interfile_export(tmp_path, bins):
    sinogram = export(tmp_path, SinogramGrid(18, bins, 50, 3, (-6, 6)))
    lines = (tmp_path / "sinogram.hs").read_text().splitlines()
    keys = {key.strip("! "): value.strip("{} ") for key, _, value in (line.partition(":=") for line in lines)}
    views, planes, count = (int(keys[f"matrix size [{axis}]"]) for axis in (3, 2, 1))
    data = np.fromfile(tmp_path / keys["name of data file"], "<f4").reshape(views, planes, count)
    s = (np.arange(count) - count // 2) * 10 * float(keys["effective central bin size (cm)"])
    np.testing.assert_allclose(source_position(data[:, 1], np.arange(views) * np.pi / views, s), [12, -7], atol=1e-3)
    np.testing.assert_allclose(data.sum((0, 2)), sinogram.sum((1, 2)), rtol=1e-5)
    assert int(keys["Number of detectors per ring"]) == 2 * views
    assert float(keys["Distance between rings (cm)"]) == 0.4
    assert 10 * float(keys["Inner ring diameter (cm)"]) > np.ptp(s)
    assert (lines[0], lines[-1]) == ("!INTERFILE :=", "!END OF INTERFILE :=")


def test_an_interfile_export_reads_back_with_its_frames_and_position(tmp_path):
    grid = SinogramGrid(6, 9, 45, 3, (-6, 6))
    sinogram = export(tmp_path, grid, FRAMES, "FFP")
    found = read_sinogram(tmp_path / "sinogram.hs", Monitor())
    np.testing.assert_array_equal(found.values, sinogram)
    np.testing.assert_allclose(np.r_[found.z, found.theta, found.s], np.r_[grid.z, grid.theta, grid.s], atol=1e-9)
    assert found.patient_position == "FFP"


def edited(folder, changes):
    export(folder, SinogramGrid(6, 9, 45, 3, (-6, 6)))
    lines = "".join(f"{key} := {value}\n" for key, value in changes.items())
    (folder / "sinogram.hs").write_text((folder / "sinogram.hs").read_text() + lines)
    return folder / "sinogram.hs"


def test_swapped_axes_even_bins_mashing_and_several_segments(tmp_path):
    changes = {"matrix axis label [3]": "axial coordinate", "matrix size [3]": "{1,3,1}", "matrix size [4]": 3}
    changes |= {"matrix axis label [2]": "view", "matrix size [2]": 6, "matrix size [1]": 4}
    changes |= {"minimum ring difference per segment": "{-4,-1,2}", "maximum ring difference per segment": "{-2,1,4}"}
    path = edited(tmp_path, changes | {"number of detectors per ring": 24, "view offset (degrees)": 1})
    data, monitor = np.arange(5 * 6 * 4, dtype="<f4").reshape(5, 6, 4), Monitor()
    data.tofile(tmp_path / "sinogram.s")
    found = read_sinogram(path, monitor)
    np.testing.assert_array_equal(found.values[0], data[1:4])
    assert (found.s.tolist(), found.z.tolist()) == ([-20, -10, 0, 10], [-2, 0, 2])
    assert np.degrees(found.theta[:2]) == pytest.approx([8.5, 38.5])
    assert "3 segments" in monitor.warnings[0]


def test_bins_that_are_not_arc_corrected_lie_on_the_chords_of_their_detectors(tmp_path):
    changes = {"applied corrections": "{None}", "matrix size [3]": 60, "matrix size [1]": 70}
    changes |= {"number of detectors per ring": 120, "inner ring diameter (cm)": 9, "view offset (degrees)": -5}
    path = edited(tmp_path, changes | {"average depth of interaction (cm)": 0.5})
    view, t = np.mgrid[:60, -35:35]
    first, second = (
        50 * np.exp(2j * np.pi * (d / 120 - 0.25 - 5 / 360)) for d in (view + t // 2, view - (t + 1) // 2 + 60)
    )
    distance = ((20 - 17j - first) / (second - first)).imag * abs(second - first)
    np.tile(np.exp(-(distance**2) / 18)[:, None], (1, 3, 1)).astype("<f4").tofile(tmp_path / "sinogram.s")
    found = read_sinogram(path, Monitor())
    np.testing.assert_allclose(source_position(found.values[0, 1], found.theta, found.s), [20, -17], atol=0.03)
    np.testing.assert_allclose(found.values[0, 1].sum(1).mean() * np.diff(found.s), np.sqrt(18 * np.pi), rtol=0.01)
    counts = np.fromfile(tmp_path / "sinogram.s", "<f4").reshape(60, 3, 70)[:, 1]
    grid = SinogramGrid(60, 39, 50, 3, (-6, 6))
    randoms = read_background(path, "randoms", grid, 1, Monitor())[0][0, 1]
    grid = grid.resized(randoms.shape)
    assert randoms.sum() == pytest.approx(counts.sum(), rel=1e-4)
    np.testing.assert_allclose(source_position(randoms, grid.theta, grid.s), [20, -17], atol=0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "cylindrical ring"),
        ({"inner ring diameter (cm)": -1}, "no length"),
        ({"number of dimensions": 5}, "time-of-flight"),
    ],
)
def test_bins_whose_places_are_unknown_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_sinogram(edited(tmp_path, {"applied corrections": "{None}"} | changes), Monitor())


@pytest.mark.parametrize(("limit", "planes"), [(None, [2, 1 + 4, 2, 1 + 4, 2]), (0, [2, 2, 2])])
def test_a_sensitivity_is_the_sum_of_its_segments_after_the_reciprocal(tmp_path, limit, planes):
    changes = {"matrix axis label [3]": "axial coordinate", "matrix size [3]": "{2,3,2}", "matrix size [4]": 3}
    changes |= {"matrix axis label [2]": "view", "matrix size [2]": 6}
    path = edited(
        tmp_path, changes | {f"{end} ring difference per segment": "{-1,0,1}" for end in ("minimum", "maximum")}
    )
    factors = np.repeat([1, 0.5, 0.25], np.array([2, 3, 2]) * 54).astype("<f4").reshape(7, 6, 9)
    factors[..., 0] = 1e20
    factors.tofile(tmp_path / "sinogram.s")
    found = read_sensitivity(path, "correction", Monitor(), Placement(max_ring_difference=limit))
    assert found.values[:, 2, 3].tolist() == planes and not found.values[..., 0].any()
    assert (found.radius_mm, found.z_range_mm) == (45, (-5, 5) if limit is None else (-6, 6))
    with pytest.raises(InputError, match="--sensitivity-kind correction"):
        read_sensitivity(path, "efficiency", Monitor())


def test_an_export_keeps_its_place_as_a_sensitivity_and_as_a_mu_map(tmp_path):
    grid, values = SinogramGrid(7, 9, 45, 3, (2, 14)), np.random.default_rng(0).random((4, 5, 3), "f4") / 10
    affine, monitor = nibabel.affines.from_matvec(np.diag([2, 3, 4]), [-3, -6, 4]), Monitor()
    with SinogramExports(tmp_path, ["interfile"], grid, None, "HFS", "Bq/mL", monitor) as exports:
        exports.add(blob(grid), Volume(values, np.diag([-1, -1, -1, 1]) @ affine))
    assert "odd number of angles" in monitor.warnings[0]
    found = read_sensitivity(tmp_path / "sinogram.hs", "efficiency", Monitor())
    np.testing.assert_array_equal(found.values, blob(grid))
    assert found.z_range_mm == (2, 14)
    image = read_mu_map(tmp_path / "image.hv", "HFS", Monitor())[0]
    np.testing.assert_allclose(image.values * 10, values, rtol=1e-6)
    np.testing.assert_allclose(image.affine, affine)


@pytest.mark.skipif(not SMALL_LONG.exists(), reason="needs the public sample files")
def test_a_sinogram_that_stir_wrote():
    found = read_sinogram(SMALL_LONG, Monitor())
    assert found.values.shape == (1, 27, 64, 75)
    assert found.values.sum() == pytest.approx(102_737, abs=1)
    np.testing.assert_allclose(
        source_position(found.values[0].sum(0), found.theta, found.s) / 3, [6.757, 3.238], atol=0.01
    )


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
def test_images_have_equal_sform_and_qform_with_units(tmp_path, name):
    affine = np.array([[-2, 0, 0, 5], [0, -2, 0, 6], [0, 0, -3, 7], [0, 0, 0, 1.0]])
    frames = np.random.default_rng(0).random((2, 3, 4, 5)).astype("f4")
    with NiftiWriter(tmp_path / name, 2, "Bq/mL") as writer:
        for values in frames:
            writer.add(Volume(values, affine))
    image = nibabel.load(tmp_path / name)
    np.testing.assert_array_equal(image.get_fdata(), np.moveaxis(frames, 0, -1))
    for form, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        np.testing.assert_allclose(form, affine, atol=1e-6)
        assert code == 1
    assert (image.header.get_xyzt_units()[0], image.header["descrip"]) == ("mm", b"Bq/mL")


@pytest.mark.parametrize("seed", range(8))
def test_nibabel_finds_any_turn_or_mirror_in_the_qform_and_nothing_to_mend(tmp_path, seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.choice([-1, 1], 3)
    affine = nibabel.affines.from_matvec(turn * [1, 2, 3], [4, 5, 6])
    with NiftiWriter(tmp_path / "image.nii", None, "") as writer:
        writer.add(Volume(np.ones((2, 3, 4)), affine))
    np.testing.assert_allclose(nibabel.load(tmp_path / "image.nii").get_qform(), affine, atol=1e-4)
    assert nibabel.Nifti1Header.diagnose_binaryblock((tmp_path / "image.nii").read_bytes()[:348]) == ""


def test_an_image_with_a_frame_missing_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="1 of 2"), NiftiWriter(tmp_path / "image.nii", 2, "") as writer:
        writer.add(Volume(np.ones((2, 2, 2)), np.eye(4)))
