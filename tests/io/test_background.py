import numpy as np
import pytest

from rdsrebin import InputError
from rdsrebin._io.exports import SinogramExports
from rdsrebin._io.maps.background import read_background
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid


def read(folder, values, frames=1, slices=1, **stated):
    np.savez(folder / "r.npz", randoms=values, **stated)
    return read_background(folder / "r.npz", "randoms", SinogramGrid(8, 8, 40, slices, (-5, 5)), frames, Monitor())[0]


@pytest.mark.parametrize(
    ("leading", "frames", "slices", "expected"),
    [((), 2, 3, (1, 1)), ((3,), 2, 3, (1, 3)), ((2,), 2, 3, (2, 1)), ((2, 3), 2, 3, (2, 3)), ((3,), 1, 1, (1, 1))],
)
def test_axes_are_matched_to_frames_and_slices(tmp_path, leading, frames, slices, expected):
    values = np.random.default_rng(0).random((*leading, 5, 4))
    found = read(tmp_path, values, frames, slices)
    assert found.shape == (*expected, 5, 4)
    assert found.sum() == pytest.approx(values.sum())


def test_a_file_of_another_radius_is_brought_to_the_fits(tmp_path):
    np.testing.assert_allclose(read(tmp_path, [[1, 2, 4, 8]] * 2, fov_radius_mm=80)[0, 0, 0], [1, 1, 2, 2])


def test_interfile_keeps_its_centre(tmp_path):
    grid, row = SinogramGrid(4, 20, 40), np.exp(-((np.arange(20) - 12.0) ** 2) / 4)
    with SinogramExports(tmp_path, ["interfile"], grid, None) as exports:
        exports.add(np.tile(row, (4, 1)))
    values, files = read_background(tmp_path / "sinogram.hs", "scatter", grid, 1, Monitor())
    s = SinogramGrid(4, values.shape[-1], 40).s
    assert values[0, 0, 0] @ s / row.sum() == pytest.approx(grid.s[12], abs=0.1)
    assert tmp_path / "sinogram.s" in files


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        (-np.ones((4, 4)), {}, "negative"),
        (np.ones((3, 4, 4)), {"frames": 3, "slices": 3}, "four axes"),
        (np.ones((3, 4, 4)), {"slices": 2}, "2 slice"),
        (np.ones((2, 4, 4)), {"slices": 2, "z_range_mm": (0, 10)}, "--z-range 0 10"),
    ],
)
def test_refusals(tmp_path, values, keywords, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, values, **keywords)
