from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support import discs
from support.counts import gapped, observe, observe_discs

from rdsrebin._backends.array.projection import Projector, inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._recon import tv
from rdsrebin._recon.direct import active_width, direct_projections
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._recon.solver import PoissonTv

CPU = Backend("cpu", 2)
GRID = SinogramGrid(48, 48, discs.RADIUS)


def solver_of(observed, grid=GRID, backend=CPU):
    return PoissonTv(backend, direct_projections(backend, observed, grid.radius_mm, ImageGrid.over(grid)))


def minimiser(observed, size, penalty):
    """The objective of solver.py, stated for CVXPY with a dense projector."""
    angles, bins = observed.mesh.shape[-2:]
    projector = Projector(Backend("array"), np.arange(angles) * np.pi / angles, bins, size, bins / size)
    matrix = projector.forward(np.eye(size**2, dtype="f4").reshape(-1, size, size)).reshape(size**2, -1).T / angles
    fields = (observed.counts, observed.sensitivity, observed.background)
    counts, weight, background = (field.reshape(-1, angles * bins).astype(float) for field in fields)
    images = [cp.Variable((size, size), nonneg=True) for _ in counts]
    cost = 0
    for z, x in enumerate(images):
        seen = weight[z] > 0
        mean = cp.multiply(weight[z, seen], matrix[seen] @ cp.vec(x, order="C")) + background[z, seen]
        a, b, c, d = (cp.vec(part, order="C") for part in (x[:-1, :-1], x[:-1, 1:], x[1:, :-1], x[1:, 1:]))
        parts = cp.vstack([c + d - a - b, b + d - a - c, a + d - b - c]) / 2
        cost += cp.sum(cp.kl_div(counts[z, seen], mean)) + penalty.bound[z, 1:-1, 1:-1].ravel() @ cp.norm(parts, axis=0)
        if z:
            cost += cp.sum(cp.multiply(penalty.axial_bound[z - 1], cp.abs(x - images[z - 1])))
    cp.Problem(cp.Minimize(cost), [x[~inscribed_disc(size)] == 0 for x in images]).solve(cp.CLARABEL)
    return np.array([x.value for x in images])


@pytest.mark.parametrize(("kind", "slices", "angles"), [("cpu", 1, 28), ("array", 1, 9), ("cpu", 3, 12)])
def test_em_tv_is_the_minimiser(kind, slices, angles):
    grid = SinogramGrid(angles, 10, discs.RADIUS, slices, (-30.0, 30.0))
    f = (discs.sinogram(grid) * np.linspace(1, 2, slices)[:, None, None]).reshape(grid.shape)
    observed, _ = observe(grid, f, gapped(grid), 3000 * slices, randoms=0.3)
    solver = solver_of(observed, grid, Backend(kind))
    assert discs.relative_error(solver.iterate(0.5, 400), minimiser(observed, 10, solver.penalty(0.5))) < 3e-3


def test_tv_of_a_sinogram_with_negative_values_is_the_minimiser():
    grid = SinogramGrid(12, 10, discs.RADIUS)
    noisy = discs.sinogram(grid) + np.random.default_rng(0).normal(0, 20, grid.shape).astype("f4")
    observed, _ = tv.as_counts(CPU, grid.mesh(), noisy, None, 1.0)
    solver = solver_of(observed, grid)
    assert noisy.min() < 0
    assert discs.relative_error(solver.iterate(0.3, 600), minimiser(observed, 10, solver.penalty(0.3))) < 3e-3


def test_the_default_weight_of_a_sinogram_follows_the_noise_left_in_it():
    observed, f = observe(GRID, discs.sinogram(GRID), 0.5, 2e3)
    raw, smooth = (
        tv.as_counts(CPU, GRID.mesh(), values, observed.sensitivity, 1.0)[1] for values in (2 * observed.counts, f)
    )
    assert raw == 0.8
    assert smooth < 0.5


def true_events(f):
    image = discs.image(48)
    return image * (f.sum() / image.sum())


@pytest.mark.parametrize("events", [5e3, 1e5])
def test_the_chosen_weight_gives_nearly_the_best_image(events):
    observed, f = observe_discs(GRID, events, randoms=0.2)

    def error(weight):
        return discs.relative_error(tv.from_events(CPU, GRID, observed, 48, weight, Monitor())[0][0], true_events(f))

    fbp = filtered_back_projection(CPU, observed.counts[None], GRID.theta, 48, "hann")[0]
    assert error(None) < 1.25 * min(map(error, (0.1, 0.3, 1.0, 3.0)))
    assert error(None) < 0.6 * discs.relative_error(fbp, true_events(f))


def test_the_weight_means_the_same_whatever_the_scale_of_map_and_event_weights():
    observed, _ = observe_discs(GRID, 5e4)
    scaled = replace(observed, folds=observed.folds * 1e-3, sensitivity=observed.sensitivity * 1e-5, event_weight=1e-3)
    first, second = (solver_of(counts).iterate(1.0, 10) for counts in (observed, scaled))
    assert discs.relative_error(second / 100, first) < 1e-3


def test_easing_edges_restores_the_contrast_of_a_small_lesion():
    phantom = [(0, 0, 70, 1), (20, -10, 14, 1.5)]
    observed, f = observe(GRID, discs.sinogram(GRID, phantom), 1.0, 5e4)
    solver, (u, v), image = solver_of(observed), discs.centres(48), discs.image(48, phantom)
    core = np.hypot(u - 20, v + 10) < 10
    before = solver.iterate(3.0, 30)[0][core].mean()
    solver.ease_edges(threshold=0.3, blur=0.7)
    after, truth = solver.iterate(3.0, 30)[0][core].mean(), image[core].mean() * f.sum() / image.sum()
    assert abs(after - truth) < 0.6 * (truth - before)


@pytest.mark.parametrize("randoms", [0.0, 0.5])
def test_the_active_width_just_covers_the_activity(randoms):
    grid = SinogramGrid(48, 96, 200.0)
    observed, _ = observe_discs(grid, 1e5, randoms=randoms)
    assert 68 < active_width(CPU, observed, grid) / 2 < 80


def test_resampling_keeps_the_events_and_their_place():
    images = np.zeros((2, 6, 6), np.float32)
    images[0, 4, 1] = 8  # at (3, −3) mm
    out = ImageGrid(6, 2.0, 2, (0.0, 8.0)).resampled(CPU, images, ImageGrid(20, 1.0, 4, (0.0, 8.0)))
    np.testing.assert_allclose(out[:2, 12:14, 6:8], 1, rtol=1e-5)
    assert out.sum() == pytest.approx(8)


def test_a_strong_weight_loses_no_events():
    observed, _ = observe(GRID, discs.sinogram(GRID), 0.5, 2e3)
    image, _ = tv.from_events(CPU, GRID, observed, 48, 3.0, Monitor())
    assert image.sum() == pytest.approx(2 * observed.total, rel=0.01)


def test_no_events_give_an_empty_image():
    observed, _ = observe_discs(GRID, 1e-9)
    assert not tv.from_events(CPU, GRID, observed, 48, None, Monitor())[0].any()
