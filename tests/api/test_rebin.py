from pathlib import Path

import numpy as np
import pytest
from support.small_scan import FIXED, FLAGS, SENSITIVITY, dataset, small_events, write_scan

from rdsrebin import InputError, rebin


@pytest.fixture(autouse=True)
def scan(cli):
    write_scan()


def test_files_arrays_and_the_command_agree(cli):
    from_files = rebin("events.h5", **FIXED)
    from_arrays = rebin(small_events(), **FIXED | {"sensitivity": SENSITIVITY}, radius=64)
    assert sorted(file.name for file in Path().iterdir()) == ["events.h5", "sens.npy"]
    cli("fit", "events.h5", *FLAGS, "--no-report", "--out", "out")
    for result in (from_files, from_arrays):
        for name in ("sinogram", "theta", "s", "sensitivity", "unmeasured"):
            np.testing.assert_allclose(getattr(result, name), dataset("out", name), rtol=1e-4)
        assert result.image is None and result.folder is None and result.summary["lambda"] == 1


@pytest.mark.parametrize(
    ("options", "sinogram", "image"),
    [
        ({}, (24, 32), (32, 32, 1)),
        ({"frames": "2x15", "slices": 3, "z_range": (-45, 45)}, (2, 3, 24, 32), (32, 32, 3, 2)),
    ],
)
def test_a_written_result_equals_one_in_memory(options, sinogram, image):
    options = FIXED | options | {"fbp": True, "report": False}
    in_memory = rebin("events.h5", **options)
    assert (in_memory.sinogram.shape, in_memory.image.shape) == (sinogram, image)
    for _ in ("written", "up to date"):
        stored = rebin("events.h5", out="out", **options)
        assert stored.folder == Path("out")
        for name in ("sinogram", "z", "image", "affine"):
            np.testing.assert_allclose(getattr(stored, name), getattr(in_memory, name), rtol=1e-4, atol=1e-5)


def test_arrays_are_never_taken_for_up_to_date():
    options = FIXED | {"radius": 64, "out": "out", "report": False}
    rebin(small_events(), **options)
    with pytest.raises(InputError, match="arrays in memory"):
        rebin(small_events(seed=1), **options)


def test_doubts_are_python_warnings():
    with pytest.warns(UserWarning, match="--filter has no effect"):
        rebin("events.h5", **FIXED, filter="hann")


def test_a_list_of_rows_is_not_taken_for_file_names():
    with pytest.raises(InputError, match=r"numpy\.array"):
        rebin([[1.0, 2.0, 3.0, 4.0]])
