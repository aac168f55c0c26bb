"""`--resolution`, the resolution that a result states, and `--bootstrap`."""

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support import discs
from support.lesions import events, fitted, reading
from support.small_scan import dataset, summary

from rdsrebin import rebin
from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.linear import linear_sinogram
from rdsrebin._rebin.quality import effective_resolution
from rdsrebin._rebin.residual import Residual

FWHM = 2.3548
GRID = SinogramGrid(96, 100, discs.RADIUS, 24, (-36.0, 36.0))
TRUTH = discs.sinogram(GRID) * (1 + (abs(GRID.z[:, None, None] - 6) < 9)).astype(np.float32)
FIXED = {"lam": 3, "aspect": 2}


def test_the_linear_result_is_the_blurred_truth_whatever_the_fit_and_across_gaps(backend):
    row, column = np.indices(GRID.shape[1:])
    seen = np.broadcast_to(((row + column) % 9 > 0) * (0.2 + column / 100), GRID.shape).astype(np.float32)
    observed = Observed(GRID.mesh(), backend.to_device((seen * TRUTH)[None]), backend.to_device(seen))
    right = gaussian_filter(TRUTH, (10 / FWHM / 3, 0, 10 / FWHM / 2))
    for f in (TRUTH, np.full_like(TRUTH, TRUTH.mean())):
        ours = backend.to_host(linear_sinogram(backend, observed, backend.to_device(f), GRID, 10, 1 / 12))
        assert discs.relative_error(ours, right) < 0.005


def test_a_lesion_reads_the_same_in_short_and_long_frames_and_resamples(cli):
    scan = events(400_000, 1, 4)
    scan["time"] = np.linspace(0, 100, len(scan["s"]), endpoint=False)
    result = fitted(scan, frames="20x1,1x80", resolution=10, lam=30, aspect=2, out="linear")
    x, y = np.ix_(*[np.arange(-40, 40.1, 0.25)] * 2)
    right = 1 + 3 * gaussian_filter(1.0 * (np.hypot(x, y) < 7), 40 / FWHM)[np.hypot(x, y) < 4.5].mean()
    read = reading(result)
    assert [read[:20].mean(), read[20]] == pytest.approx([right, right], rel=0.07)
    assert result.summary["resolution_mm"] == [{"radial": 10, "tangential": 10, "axial": None}] * 21
    assert not result.summary["warnings"]
    cli("resample", "linear", "--angles", 48, "--out", "same", "--no-report")
    np.testing.assert_allclose(dataset("same"), result.sinogram, atol=1e-3)


def test_frames_that_are_smoothed_differently_are_said_to_be():
    scan = events(60_000, 1, 4)
    scan["time"] = np.linspace(0, 100, len(scan["s"]), endpoint=False)
    with pytest.warns(UserWarning, match="smoothed differently.*--resolution"):
        short, long = fitted(scan, frames="1x2,1x98").summary["resolution_mm"]
    assert short["radial"] > long["radial"]


def test_the_effective_resolution_of_a_gaussian_blur_is_its_width():
    counts = np.random.default_rng(0).poisson(TRUTH).astype(np.float32)
    turns = np.concatenate([counts, counts[..., ::-1]], axis=1)
    f = gaussian_filter(turns, (3, 4, 2), mode=("reflect", "wrap", "reflect"))[:, : GRID.angles]
    residual = Residual.of(Backend(), Observed(GRID.mesh(), counts[None], np.ones_like(f)), f, GRID)
    found = effective_resolution(Backend(), residual, GRID)
    image = discs.image(100)
    distance = np.sqrt((np.hypot(*discs.centres(100)) ** 2 * image).sum() / image.sum())
    widths = FWHM * np.array([4, np.hypot(4, 4 * np.pi / 96 * distance), 9])
    assert [found.radial, found.tangential, found.axial] == pytest.approx(widths, rel=0.1)


def test_structure_that_is_left_in_the_residual_is_warned_of():
    scan = events(100_000, 2, 6)
    assert not fitted(scan).summary["warnings"]
    with pytest.warns(UserWarning, match="residual still holds significant structure"):
        fitted(scan, lam=3000, aspect=3)


@pytest.mark.parametrize("options", [FIXED, FIXED | {"resolution": 8}])
def test_the_bootstrap_gives_the_spread_over_independent_scans(options):
    scans = [fitted(events(20_000, seed, 4), **options) for seed in range(40)]
    result = fitted(events(20_000, 40, 4), bootstrap=40, **options)
    for name in ("sinogram", "image"):
        spread = np.var([getattr(scan, name) for scan in scans], axis=0, ddof=1).mean() ** 0.5
        assert np.square(getattr(result, f"{name}_sd")).mean() ** 0.5 == pytest.approx(spread, rel=0.15)
    ours = reading(result, result.image_replicates).std()
    assert ours == pytest.approx(np.std([reading(scan) for scan in scans]), rel=0.35)


def test_a_study_keeps_its_replicates_and_derived_results_drop_what_no_longer_holds(cli):
    scan = events(20_000, 3, 4)
    scan["time"] = np.linspace(0, 20, len(scan["s"]), endpoint=False)
    options = FIXED | {"frames": "2x10", "bootstrap": 3, "resolution": 8}
    stored, direct = fitted(scan, out="study", **options), fitted(scan, **options)
    assert stored.image_replicates.shape == (48, 48, 1, 2, 3)
    for name in ("sinogram_sd", "image_sd", "image_replicates"):
        np.testing.assert_equal(getattr(stored, name), getattr(direct, name))
    second = nibabel.load("study/image_replicates.nii.gz").get_fdata()[..., 3:]
    np.testing.assert_allclose(second.std(axis=-1, ddof=1), stored.image_sd[..., 1], atol=1e-5)
    assert "left out" in cli("recon", "study", "--filter", "hann", "--overwrite", "--no-report").stderr
    assert "image_sd.nii.gz" not in summary("study")["files"]
    np.testing.assert_equal(dataset("study", "sinogram_sd"), stored.sinogram_sd)


def test_the_bootstrap_of_an_oblique_guided_fit_redraws_its_pilot():
    rng = np.random.default_rng(0)
    point, turn, slope = rng.normal(0, 8, (3, 8000)), rng.uniform(0, np.pi, 8000), rng.uniform(-0.2, 0.2, 8000)
    half = 80 * np.array([np.cos(turn), np.sin(turn), slope])
    ends = {axis + end: (point + side * half)[k] for k, axis in enumerate("xyz") for end, side in (("1", 1), ("2", -1))}
    grid = {"radius": 32, "angles": 16, "bins": 16, "slices": 6, "z_range": (-18, 18)}
    result = rebin(ends, method="guided", axial="3d", fbp=True, bootstrap=3, threads=1, **grid, **FIXED, z_aspect=1)
    middle = np.s_[6:10, 6:10, 2:4]
    assert 0.01 < result.image_sd[middle].mean() / result.image[middle].mean() < 0.3
