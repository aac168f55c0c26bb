"""`fit_density`, `Deposit` and `Density`, against distributions that are known."""

import pickle

import numpy as np
import pytest
from scipy import stats

from rdsrebin import Density, Deposit, InputError, fit_density

BOUNDS = [(-4.0, 6.0), (-5.0, 5.0), (-4.0, 4.0), (-4.0, 5.0)]
MEAN = np.array([1.0, -0.5, 0.0, 0.5])


def gaussian(ndim, count, seed=0):
    points = np.random.default_rng(seed).normal(MEAN[:ndim], 1, (count, ndim))
    return points[((points > np.array(BOUNDS)[:ndim, 0]) & (points < np.array(BOUNDS)[:ndim, 1])).all(1)]


def divergence(density):
    """From the Gaussian, in nats."""
    points = gaussian(len(density.bounds), 20_000, seed=1)
    return np.mean(stats.norm.logpdf(points, MEAN[: points.shape[1]]).sum(1) - density.logpdf(points))


@pytest.fixture(scope="module")
def plane():
    return fit_density(gaussian(2, 20_000), BOUNDS[:2], boundary=("constant", "periodic"))


@pytest.mark.parametrize(("ndim", "knots", "limit"), [(1, "auto", 0.002), (2, 40, 0.005), (3, 20, 0.02), (4, 8, 0.25)])
def test_a_gaussian_in_each_dimension(ndim, knots, limit):
    options = {"aspect": 1, "lam": 0.3} if ndim == 4 else {}
    density = fit_density(gaussian(ndim, 30_000), BOUNDS[:ndim], knots, **options)
    assert density.converged
    assert 0 < divergence(density) < limit


@pytest.mark.parametrize("degree", range(4))
def test_each_degree_integrates_to_one_and_samples_itself(degree):
    density = fit_density(gaussian(2, 10_000), BOUNDS[:2], (16, 20), degree=degree, boundary=("periodic", "constant"))
    assert divergence(density) < 0.04
    fine = density.on_grid(640, 800)
    assert fine.mean() * 100 == pytest.approx(1, abs=1e-3)
    drawn = np.histogram2d(*density.sample(50_000, seed=0).T, (32, 40), BOUNDS[:2])[0]
    expected = fine.reshape(32, 20, 40, 20).sum((1, 3)) * (50_000 / fine.sum())
    busy = expected > 10
    assert np.mean((drawn - expected)[busy] ** 2 / expected[busy]) < 1.3


@pytest.mark.parametrize("form", ["function", "array"])
def test_a_sensitivity_with_a_gap_is_undone(form):
    chances = np.array([1, 0.2, 1, 0.3, 0.9, 0, 0.5, 1, 0.1, 1]).repeat(2)
    chances[11] = 0.6

    def chance(points):
        return chances[((points[:, 0] + 4) * 2).astype(int)]

    points = gaussian(2, 100_000)
    seen = points[np.random.default_rng(2).random(len(points)) < chance(points)]
    density = fit_density(seen, BOUNDS[:2], 50, sensitivity=chance if form == "function" else chances[:, None] * 7)
    assert divergence(density) < 0.01


def test_weights_act_as_repeats():
    points, options = gaussian(2, 2000), {"knots": 20, "lam": 1, "aspect": 1}
    weights = 1 + 2 * (points[:, 0] > 1)
    weighted = fit_density(points, BOUNDS[:2], weights=weights, **options)
    repeated = fit_density(points.repeat(weights, axis=0), BOUNDS[:2], **options)
    assert np.allclose(weighted.on_grid(), repeated.on_grid(), atol=1e-3)


def test_points_may_arrive_in_pieces_and_from_elsewhere():
    points = gaussian(2, 5000)
    whole, pieces = fit_density(points, BOUNDS[:2], 24), Deposit(BOUNDS[:2], 24)
    for piece in np.array_split(points, 7):
        pieces.add(piece)
    assert np.allclose(pieces.fit().coefficients, whole.coefficients, atol=1e-4)
    remote = pickle.loads(pickle.dumps(Deposit(BOUNDS[:2], 24).add(points[2000:])))
    merged = Deposit(BOUNDS[:2], 24).add(points[:2000]).merge(remote)
    assert merged.count == len(points)
    assert np.allclose(*(deposit.fit(lam=1, aspect=1).coefficients for deposit in (merged, pieces)), atol=1e-3)


def test_evaluation_beyond_the_bounds_and_on_grids(plane):
    assert plane.pdf([[7, 0], [1, 9.5], [np.nan, 0]]) == pytest.approx([0, plane.pdf([1, -0.5]), np.nan], nan_ok=True)
    x, y = np.linspace(-5, 6, 12), np.linspace(-8, 8, 9)
    assert np.allclose(plane.on_grid(x, y), plane.pdf(np.stack(np.meshgrid(x, y, indexing="ij"), -1)), rtol=1e-4)
    assert np.allclose(np.log(plane.on_grid()), plane.coefficients, atol=1e-4)


def test_the_search_is_open_to_inspection(plane):
    own = plane.search[(plane.search["knots"] == plane.knots).all(1)]
    assert len(own) >= 3
    assert 0.4 < plane.lam / own["lam"][own["score"].argmin()] < 2.5


def test_saving_and_loading(plane, tmp_path):
    plane.save(tmp_path / "density")
    loaded, points = Density.load(tmp_path / "density"), gaussian(2, 50)
    assert np.allclose(loaded.pdf(points), plane.pdf(points), rtol=1e-12)
    assert (loaded.lam, loaded.aspect, loaded.boundary) == (plane.lam, plane.aspect, plane.boundary)
    assert (loaded.search == plane.search).all()
    np.savez(tmp_path / "later.npz", format="rdsrebin density", format_version=2)
    np.savez(tmp_path / "other.npz", a=1)
    for name, message in [("later.npz", "Upgrade"), ("other.npz", "not a stored density"), ("none", "does not exist")]:
        with pytest.raises(InputError, match=message):
            Density.load(tmp_path / name)


def test_columns_are_not_pooled_into_one_axis():
    with pytest.raises(InputError, match="one axis"):
        fit_density(np.zeros((50, 2)), (-5, 5))


def test_dropped_points_are_counted():
    points = np.concatenate([gaussian(2, 500), [[np.nan, 0], [9, 0], [0, 9]]])
    with pytest.warns(UserWarning, match="1 not finite, 2 outside the bounds"):
        fit_density(points, BOUNDS[:2], 8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": np.zeros((2, 50))}, "N × 2"),
        ({"points": np.full((5, 2), 99)}, "no points"),
        ({"bounds": [(1, 0), (0, 1)]}, "low first"),
        ({"knots": (8, 8, 8)}, "3 entries"),
        ({"knots": 10**6}, "memory"),
        ({"boundary": "flip"}, "constant or periodic"),
        ({"weights": -np.ones(50)}, "negative"),
        ({"sensitivity": np.ones(4)}, "2 axes"),
        ({"sensitivity": lambda points: points}, "one value for each"),
        ({"sensitivity": np.array([[0], [0], [0], [1]])}, "zero"),
        ({"lam": -1}, "lam must be"),
        ({"degree": 4}, "degree must be"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        fit_density(**{"points": np.zeros((50, 2)), "bounds": BOUNDS[:2], "knots": 16, **change})


@pytest.mark.parametrize(("count", "ndim", "knots"), [(100, 3, 20), (60, 2, 64)])
def test_a_few_points_on_fine_knots_do_not_come_out_flat(count, ndim, knots):
    points = np.random.default_rng(count).normal(0, 1.2, (count, ndim))
    density = fit_density(points, [(-6, 6)] * ndim, knots, boundary="periodic")
    axes = [(np.arange(knots) + 0.5) * 12 / knots - 6] * ndim
    truth = np.exp(-sum(x**2 for x in np.ix_(*axes)) / (2 * 1.2**2)) / (2 * np.pi * 1.2**2) ** (ndim / 2)
    assert density.knots == (knots,) * ndim
    assert ((density.on_grid() - truth) ** 2).sum() < 0.25 * (truth**2).sum()


@pytest.mark.parametrize("form", ["copies", "counts"])
def test_copies_and_counts_choose_the_smoothing_of_the_points_themselves(form):
    rng, bounds = np.random.default_rng(0), [(-4, 4)] * 2
    points = rng.normal(0, 1, (5000, 2)).clip(-3.9, 3.9)
    if form == "copies":
        given = {"points": rng.permutation(np.tile(points, (3, 1)))}
    else:
        points = (np.floor(points * 4) + 0.5) / 4
        given = dict(zip(("points", "weights"), np.unique(points, axis=0, return_counts=True), strict=True))
    x = (np.arange(32) + 0.5) / 4 - 4
    truth = np.exp(-(x[:, None] ** 2 + x**2) / 2) / (2 * np.pi)
    plain, other = (fit_density(bounds=bounds, knots=32, **data).on_grid() for data in ({"points": points}, given))
    assert ((other - truth) ** 2).sum() < 1.3 * ((plain - truth) ** 2).sum()
