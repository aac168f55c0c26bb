"""The histogram, the kernel estimate and tuned smoothing against NumPy and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._density.baselines import histogram, histogram_edges, kde, scott_covariance
from rdsrebin._density.gaussian import Blur
from rdsrebin._density.observed import Observed
from rdsrebin._density.smoothing import smoothed, tuned_widths
from rdsrebin._monitor import Monitor

BACKEND = Backend()


def mesh_of(shape, *boundaries):
    return Mesh(tuple(map(Axis, shape, boundaries or ["constant"] * len(shape))))


def thinned_cloud(shape, count=4000):
    """Correlated points in units of cells, their sensitivity, and their counts."""
    rng, ndim = np.random.default_rng(2), len(shape)
    points = rng.multivariate_normal([0.5] * ndim, 0.003 * np.eye(ndim) + 0.003, count) * shape
    weight = np.broadcast_to(0.6 + 0.4 * np.sin(9 * np.arange(shape[-1]) / shape[-1]), shape)
    chance = weight[tuple(points.astype(int).T)]
    kept = rng.random(count) < chance
    counts = np.histogramdd(points[kept], shape, [(0, size) for size in shape])[0]
    return points[kept], chance[kept], Observed(mesh_of(shape), np.float32(counts[None]), np.float32(weight))


@pytest.mark.parametrize("shape", [(400,), (160, 200), (90, 80, 100)])
def test_the_kernel_estimate_matches_scipy(shape):
    points, chance, observed = thinned_cloud(shape)
    reference = stats.gaussian_kde(points.T, weights=1 / chance)
    covariance = scott_covariance(BACKEND, observed)
    np.testing.assert_allclose(covariance, reference.covariance, rtol=0.01)
    cells = points[:400].astype(int).T
    expected = reference(cells + 0.5) * (1 / chance).sum()
    np.testing.assert_allclose(
        kde(BACKEND, observed, covariance)[tuple(cells)], expected, atol=0.015 * len(shape) * expected.max()
    )


@pytest.mark.parametrize("shape", [(400,), (160, 200), (40, 30, 50)])
def test_the_histogram_matches_numpys_weighted_one(shape):
    points, chance, observed = thinned_cloud(shape)
    edges = histogram_edges(BACKEND, observed, "sturges")
    expected = np.histogramdd(points, edges, weights=1 / chance, density=True)[0] * (1 / chance).sum()
    found = histogram(BACKEND, observed, edges)
    np.testing.assert_allclose(found[np.ix_(*(along[:-1] for along in edges))], expected, rtol=1e-4)
    assert found.sum() == pytest.approx((1 / chance).sum(), rel=1e-4)


@pytest.mark.parametrize("count", [40, 4000])
def test_the_rules_for_bins_match_numpys(count):
    points, _, observed = thinned_cloud((20_000,), count)
    bins = {rule: len(histogram_edges(BACKEND, observed, rule)[0]) for rule in ("fd", "sturges", "auto")}
    for rule in ("fd", "sturges"):
        assert bins[rule] == pytest.approx(len(np.histogram_bin_edges(points, rule, (0, 20_000))), rel=0.1)
    assert bins["auto"] == max(bins["fd"], bins["sturges"])


@pytest.mark.parametrize(("boundary", "mode"), [("constant", "constant"), ("periodic", "wrap")])
@pytest.mark.parametrize("widths", [(1.5, 0.7), (6.0, 3.0)])
def test_the_blur_matches_scipy(boundary, mode, widths):
    field = np.float32(np.random.default_rng(0).random((31, 24)))
    found = Blur(BACKEND, mesh_of(field.shape, boundary, boundary), np.diag(np.square(widths)))(field)
    np.testing.assert_allclose(found, ndimage.gaussian_filter(field, widths, mode=mode, truncate=6), atol=3e-3)


def test_the_blur_mirrors_across_a_flip():
    field = np.float32(np.random.default_rng(0).random((3, 20, 16)))
    found = Blur(BACKEND, mesh_of(field.shape, "constant", "flip", "constant"), np.diag([0, 9.0, 2.25]))(field)
    two_turns = np.concatenate([field, field[..., ::-1]], axis=1)
    expected = ndimage.gaussian_filter(two_turns, (0, 3, 1.5), mode=("constant", "wrap", "constant"))
    np.testing.assert_allclose(found, expected[:, :20], atol=1e-3)


ESTIMATORS = {
    "histogram": lambda observed: histogram(BACKEND, observed, histogram_edges(BACKEND, observed, "sturges")),
    "kde": lambda observed: kde(BACKEND, observed, scott_covariance(BACKEND, observed)),
    "smoothing": lambda observed: smoothed(BACKEND, observed, np.array([2.0, 1.5])),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_flat_density_stays_flat_through_gaps_edges_and_background(name):
    rng = np.random.default_rng(0)
    weight = np.float32(rng.uniform(0.1, 1, (48, 60)) * (np.arange(60) % 7 > 0))
    background = np.float32(rng.uniform(0, 2, weight.shape) * (weight > 0))
    observed = Observed(mesh_of(weight.shape, "flip", "constant"), (5 * weight + background)[None], weight, background)
    np.testing.assert_allclose(ESTIMATORS[name](observed), 5, rtol=1e-3)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_event_and_a_wide_dead_zone_give_a_finite_estimate(name):
    counts, weight = np.zeros((2, 30, 60), np.float32)
    counts[4, 5], weight[:, :20] = 1, 0.5
    found = ESTIMATORS[name](Observed(mesh_of(counts.shape), counts[None], weight))
    assert found.min() >= 0
    assert found.sum() == pytest.approx(2, rel=0.1)
    assert found[:, 40:].max() < 1e-3


def test_scaling_the_weights_of_events_changes_no_rule():
    observed = thinned_cloud((60, 70))[2]
    heavy = replace(observed, folds=8 * observed.folds, event_weight=8.0)
    np.testing.assert_allclose(scott_covariance(BACKEND, heavy), scott_covariance(BACKEND, observed), rtol=1e-5)
    np.testing.assert_equal(histogram_edges(BACKEND, heavy, "auto"), histogram_edges(BACKEND, observed, "auto"))


def test_tuned_widths_come_close_to_the_best_on_the_truth():
    u, v = np.meshgrid(*(np.linspace(0, 2 * np.pi, size, endpoint=False) for size in (48, 64)), indexing="ij")
    truth, weight = 6 * (1.05 + np.sin(u) * np.sin(7 * v)), np.full(u.shape, 0.5, np.float32)
    folds = np.float32(np.random.default_rng(3).poisson(weight * truth / 4, (4, *truth.shape)))
    observed = Observed(mesh_of(truth.shape, "periodic", "periodic"), folds, weight)

    def error(widths):
        return np.square(ndimage.gaussian_filter(observed.counts / weight, widths, mode="wrap") - truth).sum()

    ladder = 2 ** np.arange(-1.5, 3.1, 0.25)
    assert error(tuned_widths(BACKEND, observed, Monitor())) < 1.1 * min(error((a, b)) for a in ladder for b in ladder)
