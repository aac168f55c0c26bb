"""Folds and the noise unit of lists whose rows are not independent events, against the spread of their counts."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest

from rdsrebin._backends.array.events import DELAYED, PROMPT, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.repeats import folding_of
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.geometry import SinogramGrid

GRID, EVENTS = SinogramGrid(48, 50, 50.0), 60_000


@dataclass
class Listed:
    columns: dict
    step: int = 25_000

    @property
    def facts(self):
        return SourceFacts("list", (), tuple(self.columns), rows=len(self.columns["s"]))

    def chunks(self, dropped: Counter):
        for start in range(0, self.facts.rows, self.step):
            yield {name: values[start : start + self.step] for name, values in self.columns.items()}


def counted(columns, backend=None, folds=4, frames=None):
    columns = {name: v if name in ("delayed", "time") else v.astype(np.float32) for name, v in columns.items()}
    stream, backend = Stream(Listed(columns), frames, Monitor(), folds), backend or Backend()
    counting = Counting(backend, stream, Rules(GRID.mesh(), 50, nearest=True), folds + ("delayed" in columns))
    census, layers = counting.read([0])
    return census, backend.to_host(layers[0])


def even(rng, count=EVENTS):
    return {"theta": rng.uniform(0, np.pi, count), "s": rng.uniform(-50, 50, count)}


def on_lattice(rng, angles=GRID.angles, bins=GRID.bins):
    grid = SinogramGrid(angles, bins, 50.0)
    return {"theta": rng.choice(grid.theta, EVENTS), "s": rng.choice(grid.s, EVENTS)}


def taken(columns, rows):
    return {name: values[rows] for name, values in columns.items()}


def histogram(rng, scale=1.0):
    theta, s = (a.ravel() for a in np.meshgrid(GRID.theta, GRID.s, indexing="ij"))
    return {"theta": theta, "s": s, "weight": scale * rng.poisson(25, len(s))}


LISTS = {
    "independent": (even, 1),
    "a lattice": (on_lattice, 1),
    "a sorted lattice": (lambda rng: taken(c := on_lattice(rng), np.lexsort([c["s"], c["theta"]])), 1),
    "twice, shuffled": (lambda rng: taken(even(rng), rng.permutation(2 * EVENTS) % EVENTS), 2),
    "each tile shuffled": (lambda rng: taken(even(rng), np.r_[:EVENTS, rng.permutation(EVENTS)]), 2),
    "drawn with replacement": (lambda rng: taken(even(rng), rng.integers(EVENTS, size=EVENTS)), 2),
    "tiled": (lambda rng: taken(even(rng), np.arange(3 * EVENTS) % EVENTS), 3),
    "a lattice, tiled": (lambda rng: taken(on_lattice(rng), np.arange(5 * EVENTS) % EVENTS), 5),
    "a fine lattice, twice": (lambda rng: taken(on_lattice(rng, 1200, 1000), np.arange(2 * EVENTS) // 2), 2),
    "uneven weights": (lambda rng: even(rng) | {"weight": rng.exponential(1, EVENTS)}, 2),
    "whole weights": (lambda rng: even(rng) | {"weight": rng.choice([1.0, 4.0], EVENTS)}, 3.4),
    "counts": (histogram, 1),
    "scaled counts": (lambda rng: histogram(rng, 0.37), 0.37),
}


@pytest.mark.parametrize("name", LISTS)
def test_folds_are_independent_and_the_unit_is_the_variance_over_the_mean(name):
    make, unit = LISTS[name]
    columns = make(np.random.default_rng(0))
    census, folds = counted(columns)
    total = folds.sum(axis=0)
    assert total.var() / total.mean() == pytest.approx(unit, rel=0.12)
    assert census.event_weight([0]) == pytest.approx(unit, rel=0.12)
    assert abs(np.corrcoef(folds.reshape(4, -1))[np.triu_indices(4, 1)].mean()) < 0.04

    plain, whole = counted(columns, folds=1)
    assert np.allclose(total, whole[0], rtol=1e-5)
    assert (census.events(PROMPT), plain.event_weight([0])) == (len(columns["s"]), census.event_weight([0]))


def test_split_rows_keep_their_delayeds_and_their_faults(backend):
    columns = histogram(np.random.default_rng(0))
    columns["delayed"] = np.arange(len(columns["s"])) % 3 == 0
    columns["weight"][[1, 2]] = -1, np.nan
    census, layers = counted(columns, backend)
    assert census.dropped == {"negative or missing weight": 2}
    assert census.events(DELAYED) == columns["delayed"].sum()
    assert np.allclose(layers[4].ravel(), np.where(columns["delayed"], columns["weight"], 0), rtol=1e-5)


def test_copies_in_other_frames_add_no_noise_to_a_frame():
    columns = taken(even(np.random.default_rng(0)), np.arange(4 * EVENTS) % EVENTS)
    census, _ = counted(columns | {"time": np.arange(4.0 * EVENTS)}, frames=((0, EVENTS), (EVENTS, 3 * EVENTS)))
    assert [census.event_weight(frames) for frames in ([0], [1], [0, 1])] == pytest.approx([1, 3, 4], rel=0.01)


def test_pairs_of_many_crystals_that_repeat_by_chance_are_no_copies():
    """As those of a point source do, where nearly every event has a first crystal of its own."""
    rng = np.random.default_rng(0)
    first = rng.integers(0, 20_000, 10_000, np.uint32)
    pairs = {"first": first, "second": (first + 10_000 + rng.integers(0, 20, 10_000, np.uint32)) % 20_000}
    assert not folding_of(pairs, 10_000).by_value
    assert folding_of({name: np.repeat(ids, 2) for name, ids in pairs.items()}, 20_000).by_value
