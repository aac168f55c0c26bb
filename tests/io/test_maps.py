import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from support.event_files import save_hdf5

from rdsrebin import InputError
from rdsrebin._io.maps.sensitivity import read_sensitivity, write_sensitivity
from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners.sensitivity import SensitivityMap

MAP = np.arange(35).reshape(5, 7) % 11 / 16
HEADER = ",".join(map(str, range(7)))
SAVERS = {
    "m.npy": lambda path: np.save(path, np.asfortranarray(MAP.astype(">f8"))),
    "m.npz": lambda path: np.savez(path, MAP, theta=np.arange(5)),
    "named.npz": lambda path: np.savez(path, counts=MAP + 1, Sens=MAP[None]),
    "m.h5": lambda path: save_hdf5(path, {"scanner/eff": MAP}, compression="gzip"),
    "m.nii": lambda path: nibabel.save(nibabel.Nifti2Image(MAP, np.eye(4)), path),
    "m.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(MAP[..., None], np.eye(4)), path),
    "m.txt": lambda path: np.savetxt(path, MAP, header="my map"),
    "m.csv.gz": lambda path: np.savetxt(path, MAP, delimiter=";"),
    "pandas.csv": lambda path: np.savetxt(path, np.c_[range(5), MAP], "%g", ",", header="," + HEADER, comments=""),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_map_whatever_the_file_is_called(tmp_path, name):
    SAVERS[name](tmp_path / name)
    found = read_sensitivity((tmp_path / name).rename(tmp_path / "map.dat"), "efficiency", Monitor())
    np.testing.assert_array_equal(found.values, MAP)
    assert found.radius_mm is None


@pytest.mark.parametrize("ending", [".h5", ".npz", ".nii", ".nii.gz"])
@pytest.mark.parametrize("z_range", [None, (-3.0, 9.0)])
def test_a_written_map_keeps_its_extent(tmp_path, ending, z_range):
    values = np.stack([MAP, 2 * MAP, MAP / 2]) if z_range else MAP
    write_sensitivity(tmp_path / f"m{ending}", SensitivityMap(values, 97.3, z_range))
    found = read_sensitivity(tmp_path / f"m{ending}", "efficiency", Monitor())
    np.testing.assert_array_equal(found.values, values)
    assert (found.radius_mm, found.z_range_mm) == (97.3, z_range)


@pytest.mark.parametrize("name", ["m.h5", "m.npz"])
def test_a_written_map_says_that_events_lie_on_its_centres(tmp_path, name):
    write_sensitivity(tmp_path / name, SensitivityMap(MAP, 50, on_bin_centres=True))
    assert read_sensitivity(tmp_path / name, "efficiency", Monitor()).on_bin_centres


def test_zero_and_infinity_both_mark_a_dead_bin_in_correction_factors():
    factors = np.array([[2, 0], [np.inf, 4]], np.float32)
    assert read_sensitivity(factors, "correction", Monitor()).values.tolist() == [[0.5, 0], [0, 0.25]]
    assert factors[0, 0] == 2


def test_gaps_that_normalised_to_nan_are_dead_with_a_warning():
    monitor = Monitor()
    assert read_sensitivity([[1, np.nan], [2, 3]], "efficiency", monitor).values.tolist() == [[1, 0], [2, 3]]
    assert "NaN in 1 of 4" in monitor.warnings[0]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"m": MAP - 0.1}, "negative values"),
        ({"m": MAP * 0}, "zero everywhere"),
        ({"m": MAP + np.inf}, "--sensitivity-kind correction"),
        ({"m": MAP * 1e-30}, "Scale it"),
        ({"m": MAP[0]}, r"shape \(7,\)"),
        ({"m": MAP * 1j}, "complex"),
        ({"m": np.ones((2, 2, 2, 2))}, "axes"),
        ({"a": MAP, "b": MAP}, "several arrays"),
        ({"m": MAP, "z_range_mm": [2, 1]}, "z_range_mm"),
        ({"m": MAP, "format": "rdsrebin sensitivity", "format_version": 9}, "Upgrade"),
    ],
)
def test_refusals(tmp_path, arrays, message):
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.raises(InputError, match=f"m.npz.*{message}"):
        read_sensitivity(tmp_path / "m.npz", "efficiency", Monitor())


@pytest.mark.parametrize("name", SAVERS)
def test_a_map_that_is_cut_short_is_refused(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read_sensitivity(path, "efficiency", Monitor())


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matlab_map_has_the_axes_that_matlab_shows(tmp_path, version):
    values = np.random.default_rng(0).random((3, 4, 5))
    variables = {"sens": values, "fov_radius_mm": np.array([[80.0]]), "z_range_mm": np.array([[-3.0, 6]])}
    if version == "5":
        savemat(tmp_path / "map.mat", variables, do_compression=True)
    else:
        with h5py.File(tmp_path / "map.mat", "w", userblock_size=512) as file:
            for name, array in variables.items():
                file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    found = read_sensitivity(tmp_path / "map.mat", "efficiency", Monitor())
    np.testing.assert_allclose(found.values, values, rtol=1e-6)
    assert (found.radius_mm, found.z_range_mm) == (80, (-3, 6))
