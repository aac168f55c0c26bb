"""The choice of λ, aspect and knots, against the truth that it never sees."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import ndimage
from support.counts import observe, observe_discs

from rdsrebin._backends.array.spline_fit import Hessian
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density import sample as sampling
from rdsrebin._density.estimate import Solver, estimate, solve
from rdsrebin._density.map_noise import map_noise
from rdsrebin._density.observed import Observed
from rdsrebin._density.sample import search_sample
from rdsrebin._density.search import Request, converted
from rdsrebin._density.splines import Spline
from rdsrebin._density.tracks import lie_in_tracks
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid

CPU, GRID = Backend(), SinogramGrid(64, 64, 100.0)


def chosen(observed, lam=None, scales=(None, 1.0), choose_knots=False):
    return estimate(CPU, observed, Request(Spline(observed.mesh), lam, scales, 1.0, choose_knots), Solver(), Monitor())


def error_db(solution, truth):
    return 10 * np.log10(((np.exp(solution.coefficients) - truth) ** 2).sum() / (truth**2).sum())


@pytest.mark.parametrize("events", [1e4, 1e6])
def test_it_comes_close_to_tuning_on_the_truth(events):
    observed, truth = observe_discs(GRID, events)
    penalties = [Penalty(lam, (aspect, 1.0)) for lam, aspect in product(2.0 ** np.arange(-3, 4), (1, 1.6, 2.5, 4))]
    best = min(error_db(solve(CPU, observed, Spline(observed.mesh), p, Solver()), truth) for p in penalties)
    assert error_db(chosen(observed).solution, truth) < best + 0.4


@pytest.mark.parametrize(("axis", "low", "high"), [(0, 0, 0.6), (1, 2, 17)])
def test_the_axis_along_which_nothing_varies_is_smoothed_more(axis, low, high):
    observed, _ = observe(GRID, 2 + np.cos(np.indices(GRID.shape)[axis] * np.pi / 4 + np.pi / 8 * axis), 1.0, 2e5)
    assert low < chosen(observed).penalty.scales[0] < high


def test_what_is_given_is_kept():
    observed, _ = observe_discs(SinogramGrid(150, 170, 100.0), 1e5)
    assert chosen(observed, lam=0.7).penalty.lam == 0.7
    fit = chosen(observed, scales=(2.5, 1.0))
    assert (fit.penalty.scales, fit.spline.knots.shape) == ((2.5, 1.0), (150, 170))


def test_more_events_get_more_knots():
    grid = SinogramGrid(128, 256, 100.0)
    few, many = (chosen(observe_discs(grid, n)[0], choose_knots=True).spline.knots.size for n in (2e3, 3e7))
    assert 4 * few <= many


def test_a_converted_penalty_gives_a_smooth_function_the_same_cost():
    def cost(penalty, shape):
        knots = SinogramGrid(shape[1], shape[2], 1.0, shape[0]).mesh("periodic")
        z, theta, s = np.meshgrid(*(axis.centres for axis in knots.axes), indexing="ij")
        c = (np.cos(np.pi * z) * np.sin(2 * np.pi * theta) + np.cos(2 * np.pi * s)).astype(np.float32)
        hessian = Hessian(CPU, Observed(knots, c[None], c).problem(CPU, Spline(knots)))(c, penalty)
        return penalty.lam * abs(hessian).sum()

    coarse, fine, penalty = (20, 30, 24), (40, 30, 72), Penalty(1.5, (0.8, 2.0, 1.0))
    assert cost(converted(penalty, coarse, fine), fine) == pytest.approx(cost(penalty, coarse), rel=0.02)


def test_a_large_volume_is_searched_on_its_busiest_slab(monkeypatch):
    grid = SinogramGrid(16, 24, 100.0, 64, (-1.0, 1.0))
    profile = np.exp(-(((np.arange(64) - 45.5) / 8) ** 2))[:, None, None] * (2 + np.cos(np.arange(24) / 2))
    observed, truth = observe(grid, np.broadcast_to(profile, grid.shape), 1.0, 3e5)
    whole = error_db(chosen(observed, scales=(None, None, 1.0)).solution, truth)
    monkeypatch.setattr(sampling, "_MOST_NODES", 16 * 16 * 24)
    sample, (share, *_) = search_sample(CPU, observed)
    assert (share, sample.total) == (0.25, pytest.approx(observed.counts[38:54].sum()))
    assert error_db(chosen(observed, scales=(None, None, 1.0)).solution, truth) < whole + 0.7


def test_a_few_events_at_one_point_keep_the_finest_mesh():
    grid = SinogramGrid(512, 512, 100.0)
    line = observe(grid, np.broadcast_to(np.arange(512) == 300, grid.shape), 1.0, 3000)[0]
    spread = observe(grid, np.ones(grid.shape), 1.0, 3000)[0]
    assert search_sample(CPU, line)[0].mesh.shape == (512, 512) != search_sample(CPU, spread)[0].mesh.shape


@pytest.mark.parametrize("noise", [0, 0.1, 0.2])
def test_the_events_show_how_noisy_a_map_is(noise):
    observed, _ = observe_discs(GRID, 1e7)
    errors = np.exp(noise * np.random.default_rng(1).standard_normal(GRID.shape)).astype(np.float32)
    shared = ndimage.convolve(errors, np.outer(*[[0.125, 0.75, 0.125]] * 2))
    found, _ = map_noise(CPU, replace(observed, sensitivity=observed.sensitivity * shared))
    assert found**0.5 == pytest.approx(noise, rel=0.3)


def test_the_noise_of_a_map_is_not_taken_for_structure():
    observed, truth = observe_discs(GRID, 3e6)
    errors = np.random.default_rng(1).gamma(100, 0.01, GRID.shape).astype(np.float32)
    noisy = replace(observed, sensitivity=observed.sensitivity * errors)
    penalties = [Penalty(lam, (aspect, 1.0)) for lam, aspect in product((4, 16, 64), (1, 2))]
    best = min(error_db(solve(CPU, noisy, Spline(noisy.mesh), p, Solver()), truth) for p in penalties)
    assert error_db(chosen(noisy).solution, truth) < best + 0.7


def sources(grid, places):
    theta = grid.theta[:, None]
    return sum(np.exp(-((grid.s - x * np.cos(theta) - y * np.sin(theta)) ** 2) / 2) for x, y in places)


def as_sinogram(observed, monitor=None):
    request = Request(Spline(observed.mesh), None, (None,) * (observed.mesh.ndim - 1) + (1.0,), 1.0, True, True)
    return estimate(CPU, observed, request, Solver(), monitor or Monitor())


def test_a_point_source_is_no_wider_where_its_track_is_steep():
    grid = SinogramGrid(180, 160, 100.0)
    observed, _ = observe(grid, sources(grid, [(80, 0)]), 1.0, 1500)
    fit = np.exp(as_sinogram(observed).solution.coefficients)
    offsets = grid.s - 80 * np.cos(grid.theta[:, None])
    fit *= abs(offsets) < 6
    steep, level = (
        np.average(offsets[rows] ** 2, weights=fit[rows]) ** 0.5 for rows in (np.r_[70:110], np.r_[:20, 160:180])
    )
    assert steep < 1.15 * level


@pytest.mark.parametrize("events", [300, 1e4, 1e6])
def test_bodies_are_not_taken_for_point_sources(events):
    assert not lie_in_tracks(CPU, observe_discs(SinogramGrid(128, 128, 100.0), events)[0])


def test_points_in_a_volume_keep_their_planes_and_their_events():
    grid, steps = SinogramGrid(48, 96, 100.0, 30, (-1.0, 1.0)), []
    activity = np.zeros(grid.shape)
    activity[5], activity[22] = sources(grid, [(30, 10)]), 0.1 * sources(grid, [(-20, 40)])
    observed, _ = observe(grid, activity, 1.0, 10_000)
    monitor = Monitor()
    monitor.progress = lambda label, done, total=None: steps.append(done)
    solution = as_sinogram(observed, monitor).solution
    assert np.exp(solution.coefficients).sum(axis=(1, 2))[[5, 22]] == pytest.approx(
        observed.counts.sum(axis=(1, 2))[[5, 22]], rel=0.2
    )
    assert steps == list(range(1, solution.iterations + 1))


def test_the_idle_ends_of_a_volume_are_not_searched():
    grid = SinogramGrid(32, 200, 100.0, 24, (-1.0, 1.0))
    observed, _ = observe(grid, np.broadcast_to((grid.s > -10) & (grid.s < 40), grid.shape), 1.0, 1e6)
    sample, shares = search_sample(CPU, observed)
    assert sample.total == pytest.approx(observed.total)
    assert 0.4 <= shares[-1] < 0.45


def test_a_hot_organ_does_not_choose_the_smoothing_of_faint_tissue():
    tissue = np.broadcast_to(2 + np.cos(GRID.s / 25), GRID.shape)
    hot = 60.0 * (abs(GRID.s - 70) < 8) * (1.5 + np.cos(24 * GRID.theta[:, None]))
    observed, truth = observe(GRID, tissue + hot, 1.0, 5 * (tissue + hot).sum())
    request = Request(Spline(GRID.mesh()), None, (None, 1.0), is_sinogram=True)
    fits = estimate(CPU, observed, request, Solver(), Monitor()), chosen(observed)
    levelled, plain = ((np.exp(fit.solution.coefficients) / truth)[:, :40].std() for fit in fits)
    assert levelled < 0.9 * plain


@pytest.mark.parametrize("shape", ["bump", "box"])
def test_rounding_helps_a_bump_and_spares_an_edge(shape):
    radius = np.hypot(*(np.indices(GRID.shape) - 31.5))
    observed, truth = observe(GRID, np.exp(-(radius**2) / 150) if shape == "bump" else 0.05 + (radius < 15), 1.0, 1e5)
    fit = chosen(observed)
    gain = error_db(solve(CPU, observed, fit.spline, fit.penalty, Solver()), truth) - error_db(fit.solution, truth)
    assert gain > (0.3 if shape == "bump" else -0.2)
