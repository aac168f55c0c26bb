"""A scanner's crystals, read off the endpoints of its events."""

from collections import Counter

import numpy as np

from rdsrebin._events import Chunk, length_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.scanners.crystals import SAME_PLACE_MM, cluster
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

NAME = "the detector of the endpoints"
_EVENTS_OF_A_CHUNK = 1 << 13
_LEAST_COLUMNS, _MOST_COLUMNS, _MOST_RINGS = 16, 1536, 512
_LEAST_HITS = 12
"""Of the usual column. With fewer, some are likely to have none."""
_MOST_MASSES = 1 << 26


def from_endpoints(source: EventSource, first: Chunk, monitor: Monitor) -> Scanner | None:
    """A crystal of efficiency 1 in each ring and column that events end in; None unless they keep to such places.

    `first` is the first chunk. If its ends lie anywhere, no pass over the events is made.
    """
    if len(np.unique(_ends(first)[0])) > _MOST_COLUMNS:
        return None
    parts, seen, longest = [], 0, 0.0
    for chunk in source.chunks(Counter()):
        columns, heights = _ends(chunk)
        parts.append((*np.unique(columns, return_counts=True), np.unique(heights)))
        longest = np.fmax.reduce(abs(chunk["z1"] - chunk["z2"]), initial=longest)
        seen += length_of(chunk)
        monitor.progress("finding the crystals", seen, source.facts.rows)
    places, hits, heights = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not len(places):
        return None
    across, down = cluster(places.real), cluster(places.imag)
    kinds, column = np.unique(across[1] * len(places) + down[1], return_inverse=True)
    xy, rings = np.c_[across[0][kinds // len(places)], down[0][kinds % len(places)]], cluster(heights)[0]
    if not (_LEAST_COLUMNS <= len(xy) <= _MOST_COLUMNS and 1 < len(rings) <= _MOST_RINGS):
        return None
    planes = len(cluster(np.add.outer(rings, rings).ravel() / 2)[0])
    if np.median(np.bincount(column, hits)) < _LEAST_HITS or planes * len(xy) ** 2 / 2 > _MOST_MASSES:
        return None
    centres = np.c_[np.tile(xy, (len(rings), 1)), np.repeat(rings, len(xy))].astype(np.float32)
    return Scanner(NAME, centres, max_ring_difference=int(np.abs(rings - rings[0] - longest).argmin()))


def _ends(chunk: Chunk) -> tuple[Array, Array]:
    """x + iy and z of the finite ends of some of a chunk's events, rounded."""
    step = max(length_of(chunk) // _EVENTS_OF_A_CHUNK, 1)
    points = np.array([np.r_[chunk[f"{axis}1"][::step], chunk[f"{axis}2"][::step]] for axis in "xyz"], np.float64)
    x, y, z = np.rint(points[:, np.isfinite(points).all(axis=0)] * (10 / SAME_PLACE_MM)) * (SAME_PLACE_MM / 10)
    return x + 1j * y, z
