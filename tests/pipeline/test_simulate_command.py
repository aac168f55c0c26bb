"""`rdsrebin simulate`, and the sample data that it made."""

import re
import shlex
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image
from support.scanner_files import CONFIGS, read

SAMPLE = Path(__file__).resolve().parents[2] / "sample_data"
SMALL = ("--count", 20_000, "--angles", 24, "--bins", 24)


def source_position(folder):
    """The point nearest to all simulated lines, and the centre of mass of the true image."""
    events = read(folder / "events.h5")[0]
    x1, y1, x2, y2 = (events[name].astype(float) for name in ("x1", "y1", "x2", "y2"))
    normals = np.stack([y2 - y1, x1 - x2], axis=1) / np.hypot(x2 - x1, y2 - y1)[:, None]
    image = nibabel.load(folder / "phantom.nii.gz")
    values = image.get_fdata()
    centre = image.affine @ [*(np.tensordot(np.indices(values.shape), values, 3) / values.sum()), 1]
    return np.linalg.lstsq(normals, normals[:, 0] * x1 + normals[:, 1] * y1)[0], centre[:2]


@pytest.mark.parametrize("scanner", ["ring", "four-block", CONFIGS / "flat_panels.yaml"])
def test_truth_times_sensitivity_accounts_for_the_events(cli, tmp_path, scanner):
    cli("simulate", "--phantom", "gaussians", "--scanner", scanner, *SMALL)
    truth, sensitivity = (np.load(tmp_path / "simulation" / name) for name in ("truth.npy", "sens.npy"))
    assert len(read(tmp_path / "simulation/events.h5")[0]["x1"]) == 20_000
    assert (truth * sensitivity).sum() == pytest.approx(20_000, rel=1e-4)
    image = nibabel.load(tmp_path / "simulation/phantom.nii.gz")
    assert image.get_fdata().sum() * image.affine[0, 0] ** 2 == pytest.approx(truth.sum(), rel=1e-4)


def test_the_suggested_fit_finds_a_uniform_cylinder_flat_from_end_to_end(cli, tmp_path):
    ring = CONFIGS / "block_ring.yaml"
    done = cli("simulate", "--phantom", "cylinder", "--scanner", ring, "--count", 2e6, "--angles", 16, "--bins", 17)
    fixed = "--lambda 1 --aspect 1 --z-aspect 1 --export npy --no-report --out fit"
    cli(*shlex.split(f"{done.stderr.splitlines()[-1]} {fixed}")[1:])
    fitted, truth = (np.load(tmp_path / name).sum(axis=(1, 2)) for name in ("fit/sinogram.npy", "simulation/truth.npy"))
    np.testing.assert_allclose(fitted[1:-1], truth[1:-1], rtol=0.03)
    np.testing.assert_allclose(fitted, truth, rtol=0.06)


def test_the_suggested_fit_of_a_body_finds_its_true_total(cli, tmp_path):
    grid = ("--angles", 24, "--bins", 25, "--slices", 8)
    done = cli("simulate", "--phantom", "mouse", "--count", 1e5, "--randoms", 0.2, "--tof-fwhm", 100, *grid)
    cli(*shlex.split(done.stderr.splitlines()[-1])[1:], "--method", "histogram", "--no-report", "--out", "fit")
    found, true = (nibabel.load(tmp_path / name) for name in ("fit/image.nii.gz", "simulation/phantom.nii.gz"))
    np.testing.assert_allclose(found.affine, true.affine, atol=1e-4)
    assert found.get_fdata().sum() == pytest.approx(true.get_fdata().sum(), rel=0.05)


def test_a_nifti_volume_is_a_body_with_the_mu_map_that_is_given(cli, tmp_path):
    values, affine = (
        np.zeros((5, 4, 3), np.float32),
        np.array([[0, 0, 2, 5], [-2, 0, 0, 3], [0, 2, 0, -4], [0, 0, 0, 1]]),
    )
    values[4, 0, 2] = 1
    nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / "spot.nii")
    nibabel.save(nibabel.Nifti1Image(np.full_like(values, 0.1), affine), tmp_path / "mu.nii")
    ring = CONFIGS / "block_ring.yaml"
    cli("simulate", "--phantom", "spot.nii", "--scanner", ring, "--mu-map", "mu.nii", "--scatter", *SMALL)
    np.testing.assert_allclose(source_position(tmp_path / "simulation")[0], (9, -5), atol=0.2)
    with h5py.File(tmp_path / "simulation/events.h5") as file:
        assert file["scattered"][:].any() and file.attrs["energy_window_kev"].tolist() == [435, 650]
    np.testing.assert_allclose(nibabel.load(tmp_path / "simulation/mu.nii.gz").get_fdata(), 0.1)


@pytest.mark.parametrize("name", ["spot.npy", "spot.png"])
def test_arrays_and_pictures_have_their_first_row_at_the_top(cli, tmp_path, name):
    rows = np.zeros((20, 30), np.uint8)
    rows[2, 27] = 200
    np.save(tmp_path / "spot.npy", rows)
    Image.fromarray(rows).save(tmp_path / "spot.png")
    cli("simulate", "--phantom", name, *SMALL)
    for position in source_position(tmp_path / "simulation"):
        np.testing.assert_allclose(position, np.array([12.5, 7.5]) * 90 / np.hypot(13, 8), atol=2)


@pytest.mark.parametrize("steps", [[[2, 0], [0, 3]], [[-2, 0], [0, 3]], [[0, -2], [3, 0]]])
def test_nifti_images_lie_where_their_affine_says(cli, tmp_path, steps):
    values, affine = np.zeros((9, 7, 1), np.float32), np.eye(4)
    values[6, 1], affine[:2, :2], affine[:2, 3] = 1, steps, (5, -30)
    nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / "spot.nii.gz")
    cli("simulate", "--phantom", "spot.nii.gz", *SMALL)
    np.testing.assert_allclose(source_position(tmp_path / "simulation")[0], (affine @ [6, 1, 0, 1])[:2], atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--phantom", "derenso"), "No phantom is called 'derenso'"),
        (("--scanner", "blocks"), "ring, four-block, mmr"),
        (("--phantom", "mouse", "--scanner", "ring"), "has one plane"),
        (("--scatter",), "need a body"),
        (("--phantom", "mouse", "--mu-map", "none", "--scatter"), "needs matter"),
        (("--phantom", "mouse", "--energy-resolution", 10), "Add --scatter"),
        (("--count", 0), "--count must be a whole number"),
        (("--phantom", "volume.npy"), "Save one slice"),
        (("--phantom", "negative.npy"), "negative"),
        (("--phantom", "wide.nii"), "beyond the scanner's field of view"),
    ],
)
def test_refusals_write_nothing(cli, tmp_path, options, message):
    np.save(tmp_path / "volume.npy", np.ones((3, 4, 5)))
    np.save(tmp_path / "negative.npy", -np.ones((3, 4)))
    nibabel.save(nibabel.Nifti1Image(np.ones((200, 3, 1), np.float32), np.eye(4)), tmp_path / "wide.nii")
    assert message in cli("simulate", *options, code=2).stderr
    assert not (tmp_path / "simulation").exists()


def test_an_earlier_simulation_is_kept_unless_overwritten(cli):
    options = ("simulate", "--phantom", "cylinder", *SMALL)
    cli(*options)
    assert "--overwrite" in cli(*options, code=2).stderr
    cli(*options, "--overwrite")


def test_the_sample_data_is_small_and_its_command_repeats_it(cli, tmp_path):
    assert sum((SAMPLE / name).stat().st_size for name in ("events.h5", "sens.npy")) < 5e6
    cli(*re.search(r"^rdsrebin (simulate .*)", (SAMPLE / "README.md").read_text(), re.M)[1].split())
    np.testing.assert_allclose(np.load(tmp_path / "simulation/sens.npy"), np.load(SAMPLE / "sens.npy"), atol=1e-6)
    made, kept = (read(folder / "events.h5")[0] for folder in (tmp_path / "simulation", SAMPLE))
    assert {name: len(values) for name, values in made.items()} == {name: len(values) for name, values in kept.items()}
    # NumPy does not promise the same random numbers in every version, so the events are compared as a distribution.
    np.testing.assert_allclose(*(np.quantile(events["x1"] * events["y2"], [0.2, 0.8]) for events in (made, kept)), 0.03)
