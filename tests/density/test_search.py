"""The choice of λ, aspect and knots, against the truth that it never sees."""

from itertools import product

import numpy as np
import pytest
from support.counts import observe, observe_discs

from rdsrebin._backends.array.spline_fit import Hessian
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density import sample as sampling
from rdsrebin._density.estimate import Solver, estimate, solve
from rdsrebin._density.observed import Observed
from rdsrebin._density.sample import search_sample
from rdsrebin._density.search import Request, converted
from rdsrebin._density.splines import Spline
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
