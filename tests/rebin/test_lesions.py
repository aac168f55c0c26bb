"""The automatic fit keeps significant lesions and invents none."""

import h5py
import numpy as np
import pytest
from support import discs
from support.lesions import PLACE, events, fitted, reading
from support.small_scan import dataset, summary

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.lesions.restoring import restore
from rdsrebin._rebin.quality import effective_resolution, misfit
from rdsrebin._rebin.residual import Residual


def as_chosen(result):
    """The options that repeat a fit as the paper's estimator."""
    chosen = {key: result.summary[key] for key in ("lambda", "aspect", "z_aspect") if result.summary[key]}
    return chosen | {"knots": "x".join(map(str, result.summary["knots"]))}


@pytest.mark.parametrize(
    ("count", "contrast", "radius", "volume"), [(30_000, 4, 7, False), (60_000, 0, 9, False), (60_000, 4, 8, True)]
)
def test_a_lesion_reads_its_activity_and_a_given_lambda_is_left_alone(count, contrast, radius, volume):
    scan = events(count, 0, contrast, radius, volume)
    automatic = fitted(scan, **({"aspect": 3, "z_aspect": 1} if volume else {}))
    plain = fitted(scan, **as_chosen(automatic))
    (lesion,) = automatic.summary["lesions"]
    assert lesion["centre_mm"] == pytest.approx((*PLACE[:2], PLACE[2] * volume), abs=2)
    assert lesion["diameter_mm"] == pytest.approx(2 * radius, rel=0.25) and not plain.summary["lesions"]
    error = abs(reading(automatic) - contrast)
    assert error < 0.2 * abs(contrast - 1) and error < abs(reading(plain) - contrast)
    assert (automatic.sinogram * automatic.sensitivity).sum() == pytest.approx(len(scan["s"]), rel=1e-4)
    assert automatic.sinogram.min() >= 0


def test_a_restored_lesion_resamples_and_only_its_file_has_the_later_version(cli):
    result = fitted(events(15_000, 0, 4), out="hot")
    cli("resample", "hot", "--bins", 48, "--out", "same", "--no-report")
    np.testing.assert_allclose(dataset("same"), result.sinogram, rtol=1e-3, atol=1e-4)
    cli("resample", "hot", "--angles", 96, "--bins", 96, "--out", "finer", "--no-report")
    merged = dataset("finer")[::2].reshape(48, 48, 2).sum(axis=2) * 2
    assert np.linalg.norm(merged - result.sinogram) < 0.02 * np.linalg.norm(result.sinogram)
    fitted(events(15_000, 0), out="plain")
    for folder, version in (("hot", 2), ("finer", 2), ("plain", 1)):
        with h5py.File(f"{folder}/sinogram.h5") as file:
            assert file.attrs["format_version"] == summary(folder)["format_version"] == version


@pytest.mark.parametrize(("mean", "copies"), [(0.02, 1), (1, 1), (100, 1), (5, 3)])
def test_noise_about_the_truth_is_no_lesion_even_if_sparse_or_repeated(mean, copies):
    grid, rng = SinogramGrid(32, 32, 64.0, 8, (-16.0, 16.0)), np.random.default_rng(1)
    truth = np.broadcast_to(mean * np.sqrt(np.maximum(1 - (grid.s / 50) ** 2, 1e-6)), grid.shape).astype(np.float32)
    seen = rng.choice(np.float32([0, 0.5, 1, 1]), grid.shape)

    def restored():
        counts = copies * rng.poisson(truth * seen / copies).astype(np.float32)
        return restore(Backend(), Residual.of(Backend(), Observed(grid.mesh(), counts[None], seen), truth, grid))[1]

    assert sum(bool(restored()) for _ in range(25)) <= 1


def test_every_back_end_restores_and_examines_alike(backend):
    grid, tissue = SinogramGrid(32, 32, discs.RADIUS), [(0.0, 0.0, 75.0, 2.0)]
    lesion = discs.sinogram(grid, [(30.0, -20.0, 12.0, 8.0)])
    f, seen = discs.sinogram(grid, tissue), np.ones(grid.shape, np.float32)
    observed = Observed(grid.mesh(), backend.to_device((f + lesion)[None]), backend.to_device(seen))
    residual = Residual.of(backend, observed, backend.to_device(f), grid)
    addition, (found,) = restore(backend, residual)
    assert found.centre_mm == pytest.approx((30, -20, 0), abs=1)
    assert discs.relative_error(backend.to_host(addition), lesion) < 0.2
    assert misfit(backend, residual) and not misfit(backend, residual.less(addition))
    assert effective_resolution(backend, residual, grid).radial >= grid.bin_width_mm
