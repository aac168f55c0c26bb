import zlib

import nibabel
import numpy as np
import pytest

from rdsrebin import InputError
from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._monitor import Monitor

AFFINE = np.array([[0, -2, 0, 30], [3, 0, 0, -7], [0, 0, 4, 1], [0, 0, 0, 1.0]])
SPOT = np.zeros((4, 5, 3), np.float32)
SPOT[1, 4, 2] = 0.096
HEADER = """!INTERFILE :=
name of data file := C:\\scans\\mu.v
imagedata byte order := BIGENDIAN
!number format := float
!number of bytes per pixel := 4
!matrix size [1] := 4
!matrix size [2] := 5
!matrix size [3] := 3
scaling factor (mm/pixel) [1] := 2 ; across
scaling factor (mm/pixel) [2] := 3
scaling factor (mm/pixel) [3] := 4
"""


def nifti(folder, values=SPOT, affine=AFFINE, unit="mm"):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, folder / "mu.nii.gz")
    return folder / "mu.nii.gz"


def spot(path, position=None):
    monitor = Monitor()
    volume, _ = read_mu_map(path, position, monitor)
    assert volume.values.max() == pytest.approx(0.0096)
    assert not monitor.warnings
    return nibabel.affines.apply_affine(volume.affine, np.argwhere(volume.values)[0]).tolist()


@pytest.mark.parametrize(
    ("position", "expected"),
    [(None, [22, -4, 9]), ("HFS", [-22, 4, -9]), ("HFP", [22, -4, -9]), ("FFS", [22, 4, 9]), ("FFP", [-22, -4, 9])],
)
def test_nifti_is_placed_by_its_affine_and_the_patients_position(tmp_path, position, expected):
    assert spot(nifti(tmp_path), position) == expected


def test_an_affine_in_metres(tmp_path):
    assert spot(nifti(tmp_path, affine=np.diag([1e-3] * 3 + [1]) @ AFFINE, unit="meter")) == pytest.approx([22, -4, 9])


@pytest.mark.parametrize(
    ("offsets", "expected"),
    [((), [-2, 6, 4]), ((-4, -6, 0), [-2, 6, 4]), ((10, 20, 30), [12, 32, 34]), ((-4, -6, -4), [-2, 6, 0])],
)
def test_interfile_is_in_the_scanners_frame(tmp_path, offsets, expected):
    lines = "".join(f"first pixel offset (mm) [{axis}] := {value}\n" for axis, value in enumerate(offsets, 1))
    (tmp_path / "mu.hv").write_text(HEADER + lines)
    (tmp_path / "mu.v").write_bytes(SPOT.T.astype(">f4").tobytes())
    assert spot(tmp_path / "mu.hv", "HFS") == expected


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (SPOT / 10, "1/mm"),
        (SPOT * 10, "denser"),
        (SPOT * 0, "corrects nothing"),
        (SPOT - 0.01, "negative"),
        (np.where(SPOT, SPOT, np.nan), "not finite"),
    ],
)
def test_doubtful_values_are_warned_of(tmp_path, values, warning):
    monitor = Monitor()
    assert read_mu_map(nifti(tmp_path, values), None, monitor)[0].values.min() == 0
    assert warning in monitor.warnings[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"values": np.where(SPOT, 0, -1000).astype("i2")}, "Hounsfield"),
        ({"values": SPOT * 1e4}, "scaled"),
        ({"values": np.stack([SPOT, SPOT], -1)}, "one volume"),
        ({"affine": None}, "neither an sform nor a qform"),
    ],
)
def test_refusals(tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        read_mu_map(nifti(tmp_path, **keywords), None, Monitor())


def test_missing_or_short_interfile_data_is_refused(tmp_path):
    (tmp_path / "mu.hv").write_text(HEADER)
    with pytest.raises(InputError, match="missing"):
        read_mu_map(tmp_path / "mu.hv", None, Monitor())
    (tmp_path / "mu.v").write_bytes(bytes(100))
    with pytest.raises(InputError, match=r"100 bytes.*240"):
        read_mu_map(tmp_path / "mu.hv", None, Monitor())


def metaimage(folder, name="mu.mhd", data=None, **changes):
    """SPOT with AFFINE, whose directions are listed an axis at a time."""
    keys = {"ObjectType": "Image", "NDims": 3, "TransformMatrix": "0 1 0 -1 0 0 0 0 1", "Offset": "30 -7 1"}
    keys |= {"ElementSpacing": "3 2 4", "DimSize": "4 5 3", "ElementType": "MET_FLOAT"} | changes
    keys["ElementDataFile"] = keys.pop("ElementDataFile", "LOCAL" if name.endswith("a") else "mu 1.raw")
    text = "".join(f"{key} = {value}\r\n" for key, value in keys.items() if value is not None).encode()
    data = data or SPOT.T.astype("<f4").tobytes()
    (folder / "mu 1.raw").write_bytes(data)
    (folder / name).write_bytes(text + data * name.endswith("a"))
    return folder / name


@pytest.mark.parametrize("name", ["mu.mhd", "mu.mha"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"Offset": None, "Position": "30 -7 1", "ElementSpacing": None, "ElementSize": "3 2 4"},
        {"CompressedData": True, "data": zlib.compress(SPOT.T.astype("<f4").tobytes())},
        {"BinaryDataByteOrderMSB": True, "ElementType": "MET_DOUBLE", "data": SPOT.T.astype(">f8").tobytes()},
        {"HeaderSize": -1, "data": b"skipped" + SPOT.T.astype("<f4").tobytes()},
        {"ElementType": "MET_UCHAR", "ElementToIntensityFunctionSlope": 0.096, "data": (SPOT.T > 0).tobytes()},
    ],
)
def test_metaimage_in_its_spellings(tmp_path, name, changes):
    assert spot(metaimage(tmp_path, name, **changes)) == [22, -4, 9]


def test_metaimage_is_in_lps_if_the_patients_position_is_known(tmp_path):
    assert spot(metaimage(tmp_path), "HFS") == [22, -4, -9]
    assert spot(metaimage(tmp_path), "FFS") == [-22, -4, 9]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"DimSize": "4 5 4"}, "240 bytes.*320"),
        ({"ElementType": "MET_SHORT"}, "holds more"),
        ({"DimSize": "4 5"}, "2 numbers, not 3"),
        ({"ElementSpacing": None}, "ElementSpacing"),
        ({"ElementNumberOfChannels": 3}, "one volume"),
        ({"ElementDataFile": "LIST"}, "file of its own"),
        ({"ElementDataFile": "other.raw"}, "missing"),
        ({"CompressedData": True}, "MetaImage data"),
    ],
)
def test_faulty_metaimages(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_mu_map(metaimage(tmp_path, **changes), None, Monitor())


@pytest.mark.parametrize(("saved", "given"), [("mu.img", "mu.hdr"), ("mu.img", "mu.img"), ("mu.img.gz", "mu.img.gz")])
def test_analyze_is_centred_with_a_warning(tmp_path, saved, given):
    image, monitor = nibabel.AnalyzeImage(SPOT, None), Monitor()
    image.header.set_zooms((2, 3, 4))
    nibabel.save(image, tmp_path / saved)
    volume, files = read_mu_map(tmp_path / given, "HFS", monitor)
    assert nibabel.affines.apply_affine(volume.affine, np.argwhere(volume.values)).tolist() == [[-1, 6, 4]]
    assert set(files) == set(tmp_path.iterdir())
    assert "centred" in monitor.warnings[0]


def test_a_nifti_pair_keeps_its_affine_and_needs_both_files(tmp_path):
    nibabel.save(nibabel.Nifti1Pair(SPOT, AFFINE), tmp_path / "mu.img")
    assert spot(tmp_path / "mu.hdr", "HFS") == [-22, 4, -9]
    (tmp_path / "mu.img").unlink()
    with pytest.raises(InputError, match=r"mu\.img is missing"):
        read_mu_map(tmp_path / "mu.hdr", None, Monitor())
