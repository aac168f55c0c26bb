"""Whole fits: levels and positions, hard data, frames, corrections, and maps that do not fit the events."""

import warnings

import numpy as np
import pytest
from support import discs
from support.counts import as_events, gapped

from rdsrebin import InputError, rebin
from rdsrebin._pet.events import counting
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.detectors import GappedRing
from rdsrebin._pet.simulation.phantoms import disc
from rdsrebin._pet.simulation.scans import acquire_whole, true_sinogram

GRID = SinogramGrid(48, 64, 100.0)
FIXED = {"lam": 1, "aspect": 2}


def scan(events, sensitivity, grid=GRID, extra=0.0, seed=0):
    """Events of the discs, and their true sinogram."""
    truth = np.broadcast_to(discs.sinogram(grid), grid.shape)
    truth = truth * (events / (truth * sensitivity).sum())
    return as_events(grid, np.random.default_rng(seed).poisson(truth * sensitivity + extra), seed), truth


def fitted(events, **options):
    """The result and its warnings in one text."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = rebin(events, **{"radius": 100, "angles": 48, "bins": 64, **options})
    assert np.isfinite(result.sinogram).all()
    assert (result.sinogram >= 0).all()
    return result, " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 0}, {"degree": 2}, {"degree": 3, **FIXED}, {"quadrature": 2}, {"schatten": 2}, {"knots": "31x90"}],
    ids=str,
)
def test_the_sinogram_has_the_true_level_also_in_the_gaps(options):
    sensitivity = gapped(GRID)
    events, truth = scan(4e5, sensitivity)
    result, doubts = fitted(events, sensitivity=sensitivity, **options)
    assert not doubts
    assert (result.sinogram * result.sensitivity).sum() == pytest.approx(len(events["s"]), rel=1e-5)
    assert discs.relative_error(result.sinogram, truth) < 0.085
    assert result.sinogram[result.unmeasured].sum() == pytest.approx(truth[result.unmeasured].sum(), rel=0.03)


def test_gaps_whose_edges_cut_through_the_bins_of_the_map_are_filled():
    ring, phantom = GappedRing(blocks=8), disc(70)
    events = acquire_whole(phantom, ring, 400_000, np.random.default_rng(0))
    result, doubts = fitted(events, sensitivity=ring.map(GRID).values)
    assert not doubts
    assert discs.relative_error(result.sinogram, true_sinogram(phantom, GRID, result.sensitivity, 400_000)) < 0.025
    assert "varies within the bins" in fitted(events, sensitivity=ring.map(GRID.resized((20, 24))).values, **FIXED)[1]


def test_only_the_flip_gets_the_seam_right():
    events, truth = scan(4e5, 1.0)
    flip, periodic = (fitted(events, boundary=name, **FIXED)[0].sinogram[0] for name in ("flip", "periodic"))
    assert discs.relative_error(flip, truth[0]) < 0.08 < 0.2 < discs.relative_error(periodic, truth[0])


def test_the_choice_depends_on_the_seed_but_not_on_the_threads():
    events, _ = scan(3e5, 1.0)
    one, two, other = (fitted(events, **o)[0].summary["lambda"] for o in ({"threads": 1}, {"threads": 2}, {"seed": 1}))
    assert one == pytest.approx(two, rel=1e-4)
    assert 1e-4 < abs(other / one - 1) < 0.7


def test_a_fit_that_is_cut_short_says_so():
    result, doubts = fitted(scan(1e4, 1.0)[0], max_iterations=2, **FIXED)
    assert not result.summary["converged"]
    assert "did not converge in 2 iterations" in doubts


@pytest.mark.parametrize("grid", [GRID, SinogramGrid(30, 45, 100.0)])
def test_events_on_bin_centres_leave_no_imprint_of_the_map(grid):
    rng = np.random.default_rng(0)
    sensitivity = rng.uniform(0.3, 1, GRID.shape) * (rng.random(GRID.shape) > 0.2)
    hits = rng.poisson(300 * sensitivity).ravel()
    theta, s = (a.ravel().repeat(hits) for a in np.meshgrid(GRID.theta, GRID.s, indexing="ij"))
    result, _ = fitted({"theta": theta, "s": s}, sensitivity=sensitivity, angles=grid.angles, bins=grid.bins)
    assert result.sinogram.std() < 0.01 * result.sinogram.mean()


def test_degree_0_takes_no_imprint_from_lines_on_the_edges_of_bins(tmp_path):
    """With half as many rows as crystals, every other line lies on the edge between two rows."""
    turns = 2 * np.pi * np.arange(96) / 96
    centres = 150 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=1)
    np.savetxt(tmp_path / "ring.txt", centres)
    first, second = (centres[end] for end in np.triu_indices(96, 1))
    events = {f"{axis}{n}": end[:, k] for n, end in ((1, first), (2, second)) for k, axis in enumerate("xy")}
    events["weight"] = 100 * np.linalg.norm(first - second, axis=1) / 300  # the area that a line collects
    result, _ = fitted(events, scanner=tmp_path / "ring.txt", bins=20, degree=0, lam=1e-3, aspect=1)
    assert result.sinogram.std() < 0.01 * result.sinogram.mean()


def test_a_lattice_that_nothing_describes_is_a_warning():
    events, _ = scan(5e4, 1.0)
    assert "--scanner" in fitted({"theta": events["theta"].round(1), "s": events["s"].round()}, **FIXED)[1]


RNG = np.random.default_rng(3)
ANGLES = RNG.uniform(0, np.pi, 5000)
HARD = {
    "one event": ({"theta": [1.0], "s": [3.0]}, "cannot choose"),
    "one line": ({"theta": [1.0] * 2000, "s": [3.0] * 2000}, ""),
    "a point source": ({"theta": ANGLES, "s": 30 * np.cos(ANGLES)}, ""),
    "counts past 2^32": ({"theta": ANGLES, "s": RNG.normal(0, 9, 5000), "weight": np.full(5000, 1e10)}, ""),
    "tiny weights": ({"theta": ANGLES, "s": RNG.normal(0, 9, 5000), "weight": np.full(5000, 1e-9)}, ""),
    "missing values": ({"theta": ANGLES, "s": np.where(ANGLES > 1, np.nan, ANGLES)}, "not finite"),
    "mostly outside": ({"theta": ANGLES, "s": RNG.normal(0, 200, 5000)}, "--radius"),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_but_valid_events(name):
    columns, doubt = HARD[name]
    events = {key: np.array(values) for key, values in columns.items()}
    result, doubts = fitted(events, fbp=True)
    used = abs(events["s"]) <= 100
    assert result.summary["converged"]
    assert (doubt in doubts) if doubt else not doubts
    assert (
        result.summary["events"]["used"] == used.sum() == len(used) - sum(result.summary["events"]["dropped"].values())
    )
    assert result.sinogram.sum() == pytest.approx(events.get("weight", used)[used].sum(), rel=1e-4)
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_map_and_of_the_weights_only_scales_the_sinogram(scale):
    events, _ = scan(3e4, gapped(GRID))
    plain = fitted(events, sensitivity=gapped(GRID))[0].sinogram
    assert (
        discs.relative_error(fitted(events, sensitivity=gapped(GRID) * scale)[0].sinogram * np.float64(scale), plain)
        < 0.01
    )
    weighted = fitted({**events, "weight": np.full(len(events["s"]), scale)}, sensitivity=gapped(GRID))[0]
    assert discs.relative_error(weighted.sinogram / np.float64(scale), plain) < 0.01


def test_a_map_that_is_zero_nearly_everywhere():
    sensitivity = np.zeros(GRID.shape)
    sensitivity[10:16, 20:30] = 1
    events, truth = scan(2e4, sensitivity)
    result, _ = fitted(events, sensitivity=sensitivity)
    assert discs.relative_error(result.sinogram * sensitivity, truth * sensitivity) < 0.05
    assert result.sinogram.max() < 2.5 * (truth * sensitivity).max()


def test_events_that_all_miss_are_refused_with_the_cause():
    with pytest.raises(InputError, match=r"no events are left.*9 outside the field of view.*--radius"):
        fitted({"theta": np.ones(9), "s": np.full(9, 120.0)})


@pytest.mark.parametrize(
    ("spoil", "word"),
    [(np.transpose, "transposed"), (np.fliplr, "mirrored in s"), (np.reciprocal, "--sensitivity-kind"), (np.array, "")],
)
def test_a_map_that_disagrees_with_the_events_is_named(spoil, word):
    sensitivity = np.random.default_rng(0).uniform(0.3, 1, GRID.shape)
    _, doubts = fitted(scan(3e4, sensitivity)[0], sensitivity=spoil(sensitivity), **FIXED)
    assert (word in doubts) if word else not doubts


@pytest.mark.parametrize("order", ["sorted", "backwards"])
def test_frames_count_from_the_first_event_and_need_not_fit_in_memory(order, monkeypatch):
    events, _ = scan(3e5, 1.0)
    early = {name: values[events["time"] < 55] for name, values in events.items()}
    if order == "backwards":
        events = {name: values[::-1] for name, values in events.items()}
    together, doubts = fitted(events, frames="1x5,2x10,1x5", **FIXED)
    assert discs.relative_error(together.sinogram[0], fitted(early, **FIXED)[0].sinogram) < 1e-3
    assert together.sinogram.sum(axis=(1, 2)) / len(events["s"]) == pytest.approx([0.25, 0.5, 0.25, 0], abs=1e-4)
    assert "Frame 4 of 4: past the end" in doubts
    assert "Frame 3 of 4: cut short" in doubts
    monkeypatch.setattr(counting, "_BUDGET_BYTES", 1)
    assert np.allclose(fitted(events, frames="1x5,2x10,1x5", **FIXED)[0].sinogram, together.sinogram, rtol=1e-4)


@pytest.mark.parametrize("route", ["delayeds", "randoms", "scatter"])
def test_a_background_is_modelled_and_not_counted(route, tmp_path):
    grid = SinogramGrid(48, 64, 100.0, 2, (-5.0, 5.0))
    sensitivity = gapped(GRID)
    extra = np.broadcast_to(30 * sensitivity * (1.5 + GRID.s / 100), grid.shape)
    events, truth = scan(5e5, sensitivity, grid, extra)
    options = {"sensitivity": sensitivity, "slices": 2, "z_range": (-5, 5), "frames": "2x10", "z_aspect": 1, **FIXED}
    if route == "delayeds":
        late = as_events(grid, np.random.default_rng(1).poisson(extra), 1)
        flags = np.repeat([False, True], [len(events["s"]), len(late["s"])])
        events = {name: np.concatenate([events[name], late[name]]) for name in events} | {"delayed": flags}
    else:
        np.save(tmp_path / "extra.npy", extra.sum(axis=0))
        options[route] = tmp_path / "extra.npy"
    result, _ = fitted(events, **options)
    assert result.sinogram.sum(axis=(1, 2, 3)) == pytest.approx([truth.sum() / 2] * 2, rel=0.02)
    assert discs.relative_error(result.sinogram.sum(axis=0), truth) < 0.09


@pytest.mark.parametrize("dead_slices", [slice(0, 1), slice(2, 3), slice(None)], ids=str)
def test_a_dead_patch_drops_events_only_in_its_own_slices(dead_slices):
    grid = SinogramGrid(48, 64, 100.0, 3, (-15.0, 15.0))
    counts, sensitivity = np.full(grid.shape, 4), np.ones(grid.shape)
    sensitivity[dead_slices, 10:13, 30:33] = 0
    counts[:, 10:13, 30:33] = 0
    counts[:, 11, 31] = 5
    options = {"sensitivity": sensitivity, "slices": 3, "z_range": (-15, 15), "method": "histogram"}
    events = as_events(grid, counts)
    events["z"] = events["z"].round(-1)  # An event at the very edge of a live slice is kept.
    result, _ = fitted(events, **options)
    assert result.summary["events"]["dropped"]["zero sensitivity"] == 5 * len(sensitivity[dead_slices])
