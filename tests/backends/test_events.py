"""Events to counts, on every back end: closed forms, each reason for dropping, and chunks against the whole."""

import numpy as np
import pytest
from support.backends import kernels_run
from support.meshes import MESHES

from rdsrebin._backends.array.events import CENTRED, DELAYED, PROMPT, REASONS, Counts, Rules
from rdsrebin._backends.array.gridding import deposit, folds_of, new_sums, settled
from rdsrebin._backends.backend import Backend
from rdsrebin._events import Events
from rdsrebin._pet.geometry import SinogramGrid

GRID = SinogramGrid(8, 10, 50.0)
VOLUME = SinogramGrid(8, 10, 50.0, 4, (-20.0, 20.0))
TYPES = {"delayed": bool, "ring_difference": np.int16, "first": np.uint32, "second": np.uint32}


def counted(backend, rules, layers=1, pieces=1, **columns):
    """The pieces go to two `Counts` in turn, as they do to two threads."""
    both, tally, first = [backend.tuned(Counts)(backend, rules, layers) for _ in range(2)], 0, 0
    for k, part in enumerate(np.array_split(np.arange(len(next(iter(columns.values())))), pieces)):
        chunk = {name: np.array(values, TYPES.get(name, np.float32))[part] for name, values in columns.items()}
        with kernels_run() as ran:
            tally = tally + backend.to_host(both[k % 2].add(Events.of(chunk), first))
        assert bool(ran) == (backend.kind != "array") or not len(part)
        first += len(part)
    return backend.to_host(both[0].settled(both[1:])), tally


def ends(theta, s, half_length=90):
    x, y, dx, dy = s * np.cos(theta), s * np.sin(theta), -half_length * np.sin(theta), half_length * np.cos(theta)
    return {"x1": x + dx, "y1": y + dy, "x2": x - dx, "y2": y - dy}


@pytest.mark.parametrize("form", ["angles", "other turns", "endpoints", "swapped endpoints"])
def test_a_line_through_each_bin_centre_lands_on_that_node(backend, form):
    theta, s = (a.ravel() for a in np.meshgrid(GRID.theta, GRID.s, indexing="ij"))
    columns = {
        "angles": {"theta": theta, "s": s},
        "other turns": {"theta": theta - 3 * np.pi, "s": -s},
        "endpoints": ends(theta, s),
        "swapped endpoints": ends(theta, s, -90),
    }[form]
    weight = np.arange(80.0)
    counts, _ = counted(backend, Rules(GRID.mesh(), 50), weight=weight, **columns)
    assert np.allclose(counts.ravel(), weight, atol=2e-3)


@pytest.mark.parametrize(("boundary", "column"), [("flip", 7), ("periodic", 2)])
def test_the_last_step_before_pi_is_shared_with_row_zero(backend, boundary, column):
    counts, _ = counted(backend, Rules(GRID.mesh(boundary), 50), theta=[np.pi * 7.75 / 8], s=[GRID.s[2]])
    assert (counts[0, 7, 2], counts[0, 0, column]) == pytest.approx((0.25, 0.75), abs=1e-5)


def test_each_event_is_used_or_dropped_for_its_first_fault(backend):
    good = {
        "x1": 5,
        "y1": -80,
        "x2": 5,
        "y2": 80,
        "z1": 3,
        "z2": 5,
        "weight": 2,
        "delayed": False,
        "ring_difference": 1,
    }
    faults = [
        {"z2": np.nan, "weight": -1},
        {"y2": -80},
        {"weight": -1, "z1": 99},
        {"x1": 51, "x2": 51},
        {"z1": 40},
        {"ring_difference": 4},
        {"x1": 15, "x2": 15},
        {},
        {"delayed": True},
    ]
    rows = [good | fault for times, fault in enumerate(faults, 1) for _ in range(times)]
    live = np.ones((1, 8, 10), np.uint8)
    live[0, 0, 6] = 0
    rules = Rules(VOLUME.mesh(), 50, VOLUME.z_range_mm, 3, backend.to_device(live))
    counts, tally = counted(backend, rules, 2, **{name: [row[name] for row in rows] for name in good})
    assert len(faults) == len(REASONS) + 2
    assert tally[0].tolist() == list(range(1, 10))
    assert counts.sum(axis=(1, 2, 3)) == pytest.approx([16, 18])
    assert tally[1, [PROMPT, DELAYED]].tolist() == [16, 18]


def test_events_in_a_centred_bin_count_at_its_centre(backend):
    live = np.ones((1, 8, 10), np.uint8)
    live[0, 0, 7] = live[0, 3, 1] = CENTRED
    rules = Rules(GRID.mesh("periodic"), 50, live=backend.to_device(live))
    counts, _ = counted(backend, rules, theta=np.pi / 8 * np.array([7.7, 0.2, 3.4, 5]), s=[-22, 29, -31, 0])
    assert [counts[0, 0, 7], counts[0, 3, 1], counts[0, 5, 4]] == pytest.approx([2, 1, 0.5], abs=1e-5)


def test_rounding_at_the_edge_of_a_gap_loses_nothing(backend):
    live = np.ones((1, 8, 10), np.uint8)
    live[..., 6] = 0
    _, tally = counted(
        backend, Rules(GRID.mesh(), 50, live=backend.to_device(live)), theta=[1] * 3, s=[10.01, 19.99, 11]
    )
    assert tally[0, PROMPT] == 2


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize("grid", [GRID, VOLUME])
def test_chunks_on_any_back_end_give_the_whole_of_the_array_code(backend, grid, nearest):
    rng = np.random.default_rng(0)
    columns = ends(rng.uniform(0, 7, 3000), rng.uniform(-55, 55, 3000))
    columns |= {"z1": rng.normal(0, 20, 3000), "z2": rng.normal(0, 20, 3000), "delayed": rng.random(3000) < 0.2}
    rules = Rules(grid.mesh(), 50, grid.z_range_mm, folds=4, seed=5, nearest=nearest)
    whole, whole_tally = counted(Backend("array"), rules, 5, **columns)
    counts, tally = counted(backend, rules, 5, pieces=3, **columns)
    assert np.allclose(counts, whole, atol=1e-4)
    assert (tally == whole_tally).all()


@pytest.mark.parametrize("events", [2047, 2048, 4095, 4096, 100_001])
@pytest.mark.parametrize("pieces", [1, 2, 7])
def test_any_number_of_events_can_fall_on_one_place(backend, events, pieces):
    rules, one = Rules(VOLUME.mesh(), 50, VOLUME.z_range_mm), np.ones(events)
    on_node, _ = counted(backend, rules, 1, pieces, theta=0 * one, s=15 * one, z=5 * one)
    assert on_node[0, 2, 0, 6] == on_node.sum() == events
    between, _ = counted(backend, rules, 1, pieces, theta=np.pi / 16 * one, s=17.5 * one, z=6 * one)
    shares = np.einsum("i,j,k", [0.9, 0.1], [0.5, 0.5], [0.75, 0.25])
    assert between[0, 2:, :2, 6:8] == pytest.approx(events * shares, rel=1e-4)


def test_counts_do_not_depend_on_how_threads_share_the_events():
    rng = np.random.default_rng(0)
    columns = {"theta": rng.uniform(0, 1, 200_000), "s": rng.normal(0, 9, 200_000)}
    whole, *others = (counted(Backend(), Rules(GRID.mesh(), 50), 1, pieces, **columns)[0] for pieces in (1, 2, 13))
    assert whole.max() > 4096
    assert all((other == whole).all() for other in others)


@pytest.mark.parametrize("events", [1, 17, 1500])
def test_crystals_count_as_their_centres(backend, events):
    rng = np.random.default_rng(events)
    angle, ring = rng.uniform(0, 7, 40), rng.integers(0, 5, 40)
    crystals = np.column_stack([60 * np.cos(angle), 60 * np.sin(angle), 9 * ring - 18, ring]).astype(np.float32)
    crystals[[7, -1]] = np.nan
    ids = rng.choice([*range(42), 2**31, 2**32 - 1], (2, events))
    (x1, y1, z1, ring1), (x2, y2, z2, ring2) = crystals[ids.clip(0, 39)].transpose(0, 2, 1)
    rules = Rules(VOLUME.mesh(), 50, VOLUME.z_range_mm, 2, folds=2, crystals=backend.to_device(crystals))
    apart = np.nan_to_num(abs(ring1 - ring2))
    expected, expected_tally = counted(
        backend, rules, 2, x1=x1, y1=y1, z1=z1, x2=x2, y2=y2, z2=z2, ring_difference=apart
    )
    counts, tally = counted(backend, rules, 2, 2, first=ids[0], second=ids[1])
    assert np.allclose(counts, expected, atol=1e-5)
    assert (tally == expected_tally).all()
    assert tally[0, 0] == np.isnan(x1 + x2).sum()


def test_folds_are_even_and_unrelated_to_position_and_seed():
    folds, others = (folds_of(np, 2**32 - 50_000, 120_000, seed, 4) for seed in (0, 1))
    for partner in (np.arange(len(folds)) % 4, np.roll(folds, 1), others):
        assert np.allclose(np.bincount(4 * folds + partner), len(folds) / 16, rtol=0.05)


@pytest.mark.parametrize("name", ["line", "box", "four axes"])
def test_the_deposit_keeps_the_mass_and_the_centre_of_points(backend, name):
    knots, rng = MESHES[name], np.random.default_rng(0)
    positions, weight = rng.uniform(1, knots.shape, (200, knots.ndim)).T, rng.random(200)
    sums = new_sums(backend, knots, 2)
    arguments = (positions, np.float32), (np.ones(200), np.int32), (weight, np.float32)
    with kernels_run() as ran:
        backend.tuned(deposit)(backend, sums, *(backend.to_device(*pair) for pair in arguments), False)
    assert bool(ran) == (backend.kind != "array")
    counts = backend.to_host(settled(backend, sums, knots))
    assert counts.reshape(2, -1).sum(1) == pytest.approx([0, weight.sum()])
    assert np.allclose([(counts[1] * index).sum() for index in np.indices(knots.shape)], (positions - 1) @ weight)


@pytest.mark.parametrize("beside", [0, 1e-3, -1e-3, 0.25])
def test_events_on_or_just_beside_the_planes_are_shared_by_their_distance(backend, beside):
    grid = SinogramGrid(8, 10, 50.0, 127, (-129.0, 129.0))
    planes = np.arange(1, 126, 4)
    z = grid.z[planes] + beside * grid.slice_thickness_mm
    rules = Rules(grid.mesh(), 50, grid.z_range_mm)
    counts, _ = counted(backend, rules, theta=0 * z + grid.theta[3], s=0 * z + grid.s[4], z=z)
    expected = np.zeros(127)
    expected[planes] = 1 - abs(beside)
    expected[planes + int(np.sign(beside))] += abs(beside)
    assert counts[0].sum(axis=(1, 2)) == pytest.approx(expected, abs=5e-5)
