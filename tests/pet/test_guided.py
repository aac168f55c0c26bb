from dataclasses import replace

import numpy as np
import pytest
from support import discs
from support.counts import gapped, observe, observe_discs

from rdsrebin._backends.backend import Backend
from rdsrebin._density.estimate import Solver, estimate
from rdsrebin._density.search import Request
from rdsrebin._density.splines import Spline
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.guided import fit as guided
from rdsrebin._rebin.guided.stacking import NormalEquations, amounts
from rdsrebin._rebin.results import SinogramModel
from rdsrebin._rebin.sinogram import evaluate
from rdsrebin._recon.direct import direct_projections

CPU = Backend("cpu", 2)
GRID = SinogramGrid(48, 48, discs.RADIUS)


def request(grid):
    return Request(
        Spline(grid.mesh()), None, (None,) * (len(grid.shape) - 1) + (1.0,), choose_knots=True, is_sinogram=True
    )


def sinogram(grid, fit, guide=None):
    return evaluate(CPU, SinogramModel(fit.solution.coefficients, 1, "flip", 1.0, np.inf, guide), grid, grid)


def fit_guided(grid, observed, weight=None):
    return guided.fit_guided(CPU, observed, grid, request(grid), Solver(), weight, Monitor(), spread=1 / 12)


def gain_over_rds_db(grid, observed, truth):
    ours, plain = fit_guided(grid, observed), estimate(CPU, observed, request(grid), Solver(), Monitor())
    errors = [discs.relative_error(sinogram(grid, *fit), truth) for fit in ((plain,), (ours.correction, ours.guide))]
    return 20 * np.log10(errors[0] / errors[1])


@pytest.mark.parametrize(("events", "randoms"), [(1e4, 0.0), (3e5, 0.0), (1e5, 0.5)])
def test_it_is_far_ahead_where_an_image_explains_the_events(events, randoms):
    assert gain_over_rds_db(GRID, *observe_discs(GRID, events, randoms=randoms)) > 3


def test_a_volume_is_ahead_too():
    grid = SinogramGrid(32, 32, discs.RADIUS, 5, (-15.0, 15.0))
    f = np.array([discs.sinogram(grid, discs.DISCS[: 2 + (z > 0)]) for z in grid.z])
    assert gain_over_rds_db(grid, *observe(grid, f, gapped(grid), 1e5)) > 2


def test_a_background_that_no_image_explains_costs_nothing():
    f = discs.sinogram(GRID)
    f = f + 0.4 * f.max() * np.sin(GRID.theta[:, None]) ** 2 * np.exp(-((GRID.s / 70) ** 2))
    assert gain_over_rds_db(GRID, *observe(GRID, f, gapped(GRID), 3e5)) > -0.5


def test_a_wrong_map_costs_nothing():
    wrong = 1 + 0.1 * np.sqrt(2) * np.cos(4 * GRID.theta[:, None]) * np.cos(GRID.s / 30)
    observed, f = observe(GRID, discs.sinogram(GRID), gapped(GRID) * wrong, 3e5)
    assert gain_over_rds_db(GRID, replace(observed, sensitivity=gapped(GRID)), f) > -0.5


def test_the_events_overrule_the_pilot_entirely_where_they_must():
    bump = np.exp(-(((GRID.theta[:, None] - 1.5) / 0.25) ** 2) - ((GRID.s - 20) / 15) ** 2)
    assert gain_over_rds_db(GRID, *observe(GRID, bump + 0.01, gapped(GRID), 1e5)) > -0.5


@pytest.mark.filterwarnings("error")
def test_randoms_that_explain_every_event_leave_a_finite_guide():
    grid = SinogramGrid(16, 16, discs.RADIUS)
    observed, _ = observe(grid, np.ones(grid.shape), 1.0, 1e3)
    fit = fit_guided(grid, replace(observed, background=np.full(grid.shape, 8, np.float32)))
    assert 0 <= sinogram(grid, fit.correction, fit.guide).sum() < 50


def test_a_fold_does_not_shape_the_pilot_that_it_scores(monkeypatch):
    scored = []
    evidence = guided.Guide.evidence

    def spy(guide, held_out):
        scored.append((held_out.counts, guide._training.counts, guide._pilot))
        return evidence(guide, held_out)

    monkeypatch.setattr(guided.Guide, "evidence", spy)
    observed, _ = observe_discs(GRID, 1e4)
    fit_guided(GRID, observed, weight=1.0)
    assert len(scored) == len(observed.folds)
    for held_out, training, pilot in scored:
        np.testing.assert_array_equal(held_out + training, observed.counts)
        alone = replace(observed.training(0), folds=training[None])
        projections = direct_projections(CPU.serial(), alone, GRID.radius_mm, pilot.grid)
        np.testing.assert_array_equal(pilot.mean, guided.Pilot.of(CPU.serial(), projections, 1.0).mean)


def test_stacking_finds_useful_terms_and_drops_the_rest():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(8, *GRID.shape))
    observed, _ = observe(GRID, 50 + 3 * terms[0] - 2 * terms[1], 1.0, 50 * 48**2)
    named = [("useful" if k < 2 else "idle", term) for k, term in enumerate(terms)]
    folds = [NormalEquations.of(CPU, np.full(GRID.shape, 50.0), named, observed.held_out(k)) for k in range(4)]
    found, plain = amounts(folds), np.linalg.lstsq(terms.reshape(8, -1).T, observed.counts.ravel() - 50)[0]
    np.testing.assert_allclose(found[:2], [3, -2], atol=0.4)
    assert np.linalg.norm(found[2:]) < 0.6 * np.linalg.norm(plain[2:])
