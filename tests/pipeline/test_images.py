"""Images through the commands: `fit` with each reconstruction, `recon`, and guided fits."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from support import discs
from support.counts import as_events, gapped, observe
from support.small_scan import dataset, snapshot, summary

from rdsrebin._io.containers.interfile_sinogram import header_text
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pipeline.steps.images import place_image

GRID = SinogramGrid(40, 41, discs.RADIUS, 1, (-10.0, 10.0))
FIT = ("fit", "events.h5", "--sensitivity", "sens.npy", "--angles", 40, "--bins", 41, "--out", "out", "--no-report")
FIXED = (*FIT, "--lambda", 0.3, "--aspect", 1)
SMALLLONG = Path(__file__).parents[3] / "shared/data/interfile/smalllong.hs"


@pytest.fixture
def level(cli):
    """Writes a scan of 20 s, and gives the events per mm² of its large disc."""
    fine = GRID.resized((120, 123))
    observed, f = observe(fine, discs.sinogram(fine), gapped(fine), 1e5)
    with h5py.File("events.h5", "w") as file:
        file.update(as_events(fine, observed.counts))
        file.attrs["fov_radius_mm"] = discs.RADIUS
    np.save("sens.npy", gapped(fine))
    return f.sum() / discs.sinogram(GRID).sum()


def disc_means(path, margin=8):
    """The mean inside the two largest discs, found through the affine; (disc, [frame])."""
    image = nibabel.load(path)
    x, y, _ = nibabel.affines.apply_affine(image.affine, np.indices(image.shape[:3]).T).T
    return np.array([image.get_fdata()[np.hypot(x - u, y - v) < r - margin].mean(0) for u, v, r, _ in discs.DISCS[:2]])


@pytest.mark.parametrize("recon", ["fbp", "tv", "em-tv"])
@pytest.mark.parametrize("size", [41, 60])
def test_each_method_gives_events_per_square_millimetre(cli, level, recon, size):
    cli(*FIXED, "--recon", recon, "--image-size", size)
    np.testing.assert_allclose(disc_means("out/image.nii.gz") / level, [1, 3], rtol=0.07)
    assert nibabel.load("out/image.nii.gz").shape == (size, size, 1)
    assert not summary("out")["warnings"]


@pytest.mark.parametrize("recon", ["fbp", "tv", "em-tv"])
def test_slices_give_events_per_cubic_millimetre(cli, level, recon):
    cli(*FIXED, "--z-aspect", 1, "--recon", recon, "--slices", 4, "--z-range", -10, 10, "--knots", "3x40x41")
    assert disc_means("out/image.nii.gz")[0] == pytest.approx(level / 20, rel=0.04)
    assert json.loads(Path("out/image.json").read_text())["Units"] == "counts/mm^3"


def test_decay_and_calibration_by_frame(cli, level):
    cli(*FIXED, "--fbp", "--frames", "2x10", "--half-life", 10, "--calibration", 3)
    decay = np.log(2) / 0.5 * np.array([1, 2])
    np.testing.assert_allclose(disc_means("out/image.nii.gz")[0], 3 * level / 20 * decay, rtol=0.04)
    sidecar = json.loads(Path("out/image.json").read_text())
    assert sidecar["Units"] == "Bq/mL"
    np.testing.assert_allclose(sidecar["DecayCorrectionFactor"], decay, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"), [(("--nuclide", "Xx-1"), "--half-life"), (("--half-life", 0.01), "half-lives")]
)
def test_an_impossible_decay_is_refused(cli, level, options, words):
    assert words in cli(*FIXED, "--fbp", *options, code=2).stderr
    assert not Path("out/summary.json").exists()


def test_calibration_needs_times(cli, level):
    with h5py.File("events.h5", "a") as file:
        del file["time"]
    assert "no times" in cli(*FIXED, "--fbp", "--calibration", 2, code=2).stderr


def test_a_stated_patient_position_gives_ras():
    grid, events = SinogramGrid(4, 4, 20.0, 2, (0.0, 8.0)), np.ones((2, 4, 4), np.float32)
    own, ras = (place_image(events, grid, position).affine @ (3, 0, 1, 1) for position in (None, "HFS"))
    np.testing.assert_allclose([own[:3], ras[:3]], [(15, -15, 6), (-15, 15, -6)])


@pytest.mark.parametrize("recon", ["fbp", "tv"])
def test_recon_gives_the_image_of_fit_and_leaves_other_files(cli, level, recon):
    cli(*FIXED, "--recon", recon)
    Path("out").rename("direct")
    cli(*FIXED)
    Path("out/notes.txt").write_text("mine")
    Path("events.h5").unlink()
    cli("recon", "out", "--recon", recon, "--no-report")
    ours, direct = (nibabel.load(f"{folder}/image.nii.gz").get_fdata() for folder in ("out", "direct"))
    np.testing.assert_allclose(ours, direct, atol=1e-4 * direct.max())
    np.testing.assert_array_equal(dataset("out"), dataset("direct"))
    assert Path("out/notes.txt").read_text() == "mine"


def test_recon_replaces_an_image_only_when_told(cli, level):
    cli(*FIXED, "--fbp", "--filter", "hann")
    before = snapshot("out")
    assert "--overwrite" in cli("recon", "out", "--recon", "tv", code=2).stderr
    cli("recon", "out", "--recon", "tv", "--out", "other", "--no-report")
    assert snapshot("out") == before
    assert not summary("other")["warnings"]
    cli("recon", "out", "--image-size", 20, "--overwrite", "--no-report")
    assert nibabel.load("out/image.nii.gz").shape == (20, 20, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(("events.h5",), "not a result"), (("missing",), "missing"), ((".", "--recon", "em-tv"), "needs the events")],
)
def test_recon_refuses(cli, level, arguments, words):
    assert words in cli("recon", *arguments, code=2).stderr


@pytest.mark.parametrize(("recon", "bins", "offset"), [("fbp", 65, 0), ("fbp", 64, 20), ("tv", 64, 20)])
def test_recon_takes_stir_sinograms_with_their_own_centre_and_first_angle(cli, recon, bins, offset):
    grid, turn = SinogramGrid(96, 65, discs.RADIUS), np.exp(-1j * np.radians(offset))
    turned = [(((x + 1j * y) * turn).real, ((x + 1j * y) * turn).imag, r, v) for x, y, r, v in discs.DISCS]
    discs.sinogram(grid, turned)[:, :bins].astype("<f4").tofile("stir.s")
    header = header_text("stir.s", grid, None, None).replace("size [1] := 65", f"size [1] := {bins}")
    Path("stir.hs").write_text(header.replace("(degrees) := 0", f"(degrees) := {offset}"))
    cli("recon", "stir.hs", "--recon", recon)
    image = nibabel.load("stir_recon/image.nii.gz").get_fdata()[..., 0]
    assert discs.relative_error(image, discs.image(65)) < 0.12
    np.testing.assert_allclose(disc_means("stir_recon/image.nii.gz"), [1, 3], rtol=0.02)
    assert "--overwrite" in cli("recon", "stir.hs", code=2).stderr


@pytest.mark.skipif(not SMALLLONG.exists(), reason="needs the public STIR sinogram")
def test_recon_of_a_sinogram_that_stir_wrote(cli):
    cli("recon", SMALLLONG, "--out", "image.nii")
    values = nibabel.load("image.nii").get_fdata()
    body = values.sum(axis=2) * (values.sum(axis=2) > 0.1 * values.sum(axis=2).max())
    np.testing.assert_allclose((np.indices(body.shape) * body).sum((1, 2)) / body.sum() - 37, [6.76, 3.24], atol=0.3)


def test_a_guided_result_is_reported_and_can_be_resampled(cli, level):
    cli(*FIT[:-1], "--method", "guided", "--fbp")
    assert discs.relative_error(dataset("out"), level * discs.sinogram(GRID)) < 0.04
    assert Path("out/report.png").stat().st_size > 10_000
    cli("resample", "out", "--bins", 41, "--out", "again", "--no-report")
    np.testing.assert_allclose(dataset("again"), dataset("out"), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        ("--lambda", 2, "--aspect", 1, "--knots", "20x20", "--degree", 2, "--tv-weight", 1),
        ("--frames", "1x0.01,1x10", "--slices", 2, "--z-range", -10, 10),  # the first frame is too sparse for a pilot
    ],
)
def test_guided_takes_the_options_of_rds(cli, level, options):
    cli(*FIT, "--method", "guided", *options)
    last = dataset("out")[-1].sum(axis=0) * 2 if "--frames" in options else dataset("out")
    assert discs.relative_error(last, level * discs.sinogram(GRID)) < 0.06
