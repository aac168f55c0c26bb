"""Each CUDA kernel against the array code that states the same operation."""

from functools import partial

import numpy as np
import pytest
from support.backends import running
from support.stand_in import kernels

from rdsrebin._backends.array import events, gridding, spline_fit, variation
from rdsrebin._backends.array.gridding import AxisMap
from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda import launch
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.problem import Penalty, components
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import LEAST_QUADRATURE, Spline
from rdsrebin._events import Events


@pytest.fixture
def agrees(gpu, monkeypatch):
    """`agrees(work, names)` holds the arrays from `work(backend, draw)` against the reference's, on the same random
    input, and sees that the named kernels made them.

    The stand-in runs it twice more, with the threads in the other order and with too few blocks.
    """

    def outcome(backend, work):
        rng = np.random.default_rng(0)

        def draw(*shape, low=-1.0, high=1.0):
            return backend.to_device(rng.uniform(low, high, shape), np.float32)

        return [part if isinstance(part, float) else backend.to_host(part) for part in work(backend, draw)]

    def check(work, names, tolerance=1e-5):
        expected = outcome(Backend("array"), work)
        with running(*names.split()):
            runs = [outcome(gpu, work)]
        monkeypatch.setattr(kernels, "backwards", True)
        runs.append(outcome(gpu, work))
        monkeypatch.setattr(launch, "_MOST_BLOCKS", 1)
        runs.append(outcome(gpu, work))
        for found in runs:
            for ours, reference in zip(found, expected, strict=True):
                np.testing.assert_allclose(ours, reference, rtol=0, atol=tolerance * np.abs(reference).max(initial=0))
        return expected

    return check


def mesh_of(text):
    """Such as "6f 7c": six knots that flip, and seven that are constant."""
    names = {"c": "constant", "p": "periodic", "f": "flip"}
    return Mesh(tuple(Axis(int(word[:-1]), names[word[-1]], 0.0 if word[-1] == "f" else 0.5) for word in text.split()))


def admm_steps(backend, draw, knots, degree, schatten, background):
    spline = Spline(knots, degree, LEAST_QUADRATURE[degree])
    nodes, matrices = spline.nodes.shape, (len(components(knots.ndim)), *knots.shape)
    counts, weight, extra = (draw(*nodes, low=0, high=top) for top in (9, 2, 1))
    observed = Observed(spline.nodes, counts[None], weight, extra if background else None)
    state = spline_fit.State(draw(*nodes), draw(*nodes), draw(*matrices), draw(*matrices))
    iteration = backend.tuned(spline_fit.iteration)(backend, observed.problem(backend, spline), state)
    for lam in (0.7, 1.5):
        iteration.configure(Penalty(lam, (1.3, 0.6, 2.0, 1.0)[-knots.ndim :], schatten), 1.7, 0.9)
        coefficients = iteration.step()
    return coefficients, state.z, state.p, state.q, state.m


@pytest.mark.parametrize("knots", ["12f 13c", "6p 5p", "5c 4c", "1f 2c", "3c 6f 5c", "2p 3c 4p", "1c 2f 1c"])
@pytest.mark.parametrize(
    ("degree", "schatten", "background"), [(1, 1, False), (0, 2, True), (2, np.inf, False), (3, 1, True)]
)
def test_admm_steps(agrees, knots, degree, schatten, background):
    work = partial(admm_steps, knots=mesh_of(knots), degree=degree, schatten=schatten, background=background)
    agrees(work, "right_side data_step penalty_step", 2e-4)


@pytest.mark.parametrize("knots", ["9c", "3c 3p 2c 3c"])
def test_admm_in_other_dimensions_falls_back_on_array_code(agrees, knots):
    agrees(partial(admm_steps, knots=mesh_of(knots), degree=1, schatten=1, background=False), "axis_map", 2e-4)


@pytest.mark.parametrize(("knots", "degree", "schatten"), [("12f 13c", 1, 1), ("5c 4p", 3, 2), ("3c 6f 5c", 1, np.inf)])
def test_dual_steps_of_apgd(agrees, knots, degree, schatten):
    def work(backend, draw):
        mesh = mesh_of(knots)
        problem = Observed(mesh, draw(1, *mesh.shape), draw(*mesh.shape)).problem(backend, Spline(mesh, degree))
        solver = backend.tuned(spline_fit.proximal)(
            backend, problem, Penalty(0.1, (1.3, 0.6, 1)[-mesh.ndim :], schatten)
        )
        solver.aim(draw(*mesh.shape), 0.4)
        return solver.advance(3), solver.advance(9)

    agrees(work, "primal_of_dual ascend_dual")


@pytest.mark.parametrize(("boundary", "axis"), [("flip", -2), ("constant", -1), ("periodic", -3)])
def test_axis_map(agrees, boundary, axis):
    shape, rng = (3, 5, 6, 7), np.random.default_rng(1)
    taps = Taps.on(Axis(shape[axis], boundary), rng.integers(-9, 15, (11, 3)), rng.normal(size=(11, 3)))
    agrees(lambda backend, draw: [backend.tuned(AxisMap)(backend, taps)(draw(*shape)[::2], axis)], "axis_map")


@pytest.mark.parametrize("knots", ["7c", "6f 5c", "3c 4p 2c 3c"])
@pytest.mark.parametrize("nearest", [False, True])
def test_deposit(agrees, knots, nearest):
    def work(backend, draw):
        mesh = mesh_of(knots)
        sums, layer = gridding.new_sums(backend, mesh, 3), draw(500, low=0, high=2.9).astype(np.int32)
        backend.tuned(gridding.deposit)(backend, sums, draw(mesh.ndim, 500, high=9), layer, draw(500), nearest)
        return [sums]

    agrees(work, "deposit_points")


def troubled_events(names, count=3000):
    rng = np.random.default_rng(2)
    chunk = {name: rng.uniform(-60, 60, count).astype(np.float32) for name in names.split()}
    for place, values in enumerate(chunk.values()):
        values[2 * place : 2 * place + 2] = np.nan, np.inf
    if "x1" in chunk:
        chunk["x2"][20:40], chunk["y2"][30:50] = chunk["x1"][20:40], chunk["y1"][30:50]  # along an axis, or no line
    chunk["weight"] = rng.uniform(-0.1, 2, count).astype(np.float32)
    chunk["weight"][60] = np.nan
    rings = rng.integers(0, 12, count).astype(np.int16)
    return chunk | {"delayed": rng.random(count) < 0.2, "ring_difference": rings, "time": np.arange(count) / 10}


@pytest.mark.parametrize("names", ["x1 y1 x2 y2 z1 z2", "theta s z"])
@pytest.mark.parametrize(
    ("knots", "layers", "nearest"), [("4c 9f 8c", 5, False), ("9f 8c", 4, True), ("9f 8c", 0, True)]
)
def test_events_are_dropped_and_counted_alike(agrees, names, knots, layers, nearest):
    def work(backend, draw):
        live = draw(3, 10, 12, low=0.5, high=2.9).astype(np.uint8)
        rules = events.Rules(mesh_of(knots), 50.0, (-40.0, 45.0), 9, live, folds=4, seed=7, nearest=nearest)
        counts = events.Counts(backend, rules, layers)
        return counts.add(Events.of(troubled_events(names)), 2**32 - 100), counts.sums

    tally, _ = agrees(work, "count_events", 1e-6)
    assert np.count_nonzero(tally[0]) == (9 if "x1" in names else 8)


@pytest.mark.parametrize("names", ["x1 y1 x2 y2", "theta s", "theta s z"])
def test_events_with_no_further_columns_or_rules(agrees, names):
    def work(backend, draw):
        rules, chunk = events.Rules(mesh_of("9f 8c"), 50.0), troubled_events(names)
        counts = events.Counts(backend, rules, 1)
        return counts.add(Events.of({name: chunk[name] for name in names.split()}), 0), counts.sums

    agrees(work, "count_events", 1e-6)


@pytest.mark.parametrize("cells", [1, 70_001])
def test_sums(agrees, cells):
    def work(backend, draw):
        spline, other, weight = draw(cells, high=45), draw(cells), draw(cells, low=0)
        error = backend.tuned(spline_fit.squared_error)(backend, other, 0.3, weight, spline)
        return error, backend.tuned(spline_fit.distance)(backend, spline, spline + other, weight)

    agrees(work, "squared_error squared_change")


@pytest.mark.parametrize(
    ("theta", "bins", "size", "pixel"),
    [
        (np.arange(12) * np.pi / 12, 16, 16, 1.0),
        (np.arange(7) * np.pi / 7, 13, 9, 1.7),
        (np.arange(10) * np.pi / 10, 12, 37, 0.3),
        (np.random.default_rng(0).uniform(-7, 7, 9), 11, 24, 0.8),
        (np.zeros(1), 1, 1, 1.0),
    ],
)
def test_projector(agrees, theta, bins, size, pixel):
    def work(backend, draw):
        projector = backend.tuned(Projector)(backend, theta, bins, size, pixel)
        return projector.forward(draw(2, size, size)), projector.adjoint(draw(2, len(theta), bins))

    agrees(work, "project_forward project_back")


@pytest.mark.parametrize("shape", [(1, 12, 13), (4, 7, 6), (2, 1, 1)])
def test_total_variation_step(agrees, shape):
    def work(backend, draw):
        corners, gaps = (shape[0], shape[1] + 1, shape[2] + 1), (shape[0] - 1, *shape[1:])
        planar = draw(*corners, low=0), 0.7 * draw(2, *corners), draw(3, *corners), draw(*corners, low=0)
        penalty = variation.Variation(*planar, draw(*gaps, low=0), draw(*gaps))
        image, step, gradient = draw(*shape, low=0, high=3), draw(*shape, low=0, high=0.3), draw(*shape)
        for _ in range(2):
            backend.tuned(variation.descend)(backend, image, step, gradient, draw(*shape), 3, penalty)
        return image, gradient, penalty.dual, penalty.axial_dual

    agrees(work, "variation_duals variation_image")


def test_an_output_that_a_kernel_would_misread_is_refused(gpu):
    for total in (gpu.xp.zeros(4, np.float32), gpu.xp.zeros(4)[::2]):
        with pytest.raises(TypeError, match="`total` must be contiguous float64"):
            launch.launch(gpu, "probe", 1, total, 1.0)
