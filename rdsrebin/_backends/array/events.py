"""From a chunk of events to counts: map to (θ, s), leave out what cannot be used, and deposit the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from rdsrebin._backends.array.gridding import deposit, folds_of, new_sums, settled
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._events import Events
from rdsrebin._types import Array

REASONS = (
    "not finite",
    "coincident endpoints",
    "negative or missing weight",
    "outside the field of view",
    "outside the z range",
    "ring difference too large",
    "zero sensitivity",
)
"""Why an event is dropped. The first that applies counts."""
PROMPT, DELAYED = len(REASONS), len(REASONS) + 1
"""The outcomes that follow the reasons."""
ENDPOINTS = ("x1", "y1", "z1", "x2", "y2", "z2")
CRYSTAL_IDS = ("first", "second")
CENTRED = 2
MARGIN = 0.01
"""An event within this many bins of a live bin is kept, since rounding may have moved it."""


@dataclass(frozen=True)
class Rules:
    """How the events of one acquisition are counted."""

    mesh: Mesh
    """([z,] θ, s)."""
    radius_mm: float
    z_range_mm: tuple[float, float] | None = None
    max_ring_difference: int | None = None
    live: Array | None = None
    """uint8 (z, θ, s) on the device, at any resolution: 0 where the sensitivity is zero, `CENTRED` where events
    are moved to the centre of the bin in θ and s, else 1. None stands for 1 everywhere."""
    folds: int = 1
    """Prompts go to the layers below this number, and delayeds to this layer if there is one."""
    seed: int = 0
    nearest: bool = False
    crystals: Array | None = None
    """For chunks that name crystals; see `located`. On the device."""


class Counts:
    """Sums on a mesh, which one thread adds events to. With no layers, events are only tallied."""

    def __init__(self, backend: Backend, rules: Rules, layers: int) -> None:
        self.backend, self.rules = backend, rules
        self.sums = new_sums(backend, rules.mesh, layers)

    def add(self, events: Events, first: int) -> Array:
        """Add some events, the first of which has the number `first`.

        Returns (2, outcomes) on the device: the events and their weight, for each reason, `PROMPT` and `DELAYED`.
        """
        backend = self.backend
        idle = ("time", "tof", *(["ring_difference"] if self.rules.max_ring_difference is None else []))
        chunk = {name: backend.to_device(values) for name, values in events.columns().items() if name not in idle}
        if "first" in chunk:
            chunk = located(backend.xp, self.rules.crystals, chunk)
        return backend.tuned(count)(backend, self.rules, chunk, first, self.sums if len(self.sums) else None)

    def settled(self, others: Sequence["Counts"] = ()) -> Array:
        """The counts as float32 (layers, *shape), with those of other threads. Nothing can be added afterwards."""
        for other in others:
            self.sums += other.sums
        return settled(self.backend, self.sums, self.rules.mesh)


def located(xp: Any, crystals: Array, chunk: dict[str, Array]) -> dict[str, Array]:
    """The chunk with endpoints and a ring difference in place of `first` and `second`, which are rows of `crystals`.

    That is float32 (IDs, 4): x, y, z and the ring. A row that is no crystal is NaN. So is the last, which stands for
    all IDs beyond it.
    """
    one, other = (xp.take(crystals, xp.minimum(chunk[end], len(crystals) - 1), axis=0).T.copy() for end in CRYSTAL_IDS)
    ends = dict(zip(ENDPOINTS, (*one[:3], *other[:3]), strict=True))
    rings = xp.nan_to_num(abs(one[3] - other[3])).astype(np.int16)
    others = {name: values for name, values in chunk.items() if name not in CRYSTAL_IDS}
    return ends | others | {"ring_difference": rings}


def lines(xp: Any, chunk: dict[str, Array]) -> tuple[Array, Array, Array]:
    """θ in [0, π], s and z of each event, in float64. z is 0 where the events have none."""
    column = {name: values.astype(np.float64) for name, values in chunk.items() if name[0] in "xyzs" or name == "theta"}
    if "theta" in column:
        turns = xp.floor(column["theta"] / math.pi)
        theta, s = column["theta"] - turns * math.pi, column["s"] * (1 - 2 * (turns % 2))
    else:
        theta = xp.arctan2(column["x1"] - column["x2"], column["y2"] - column["y1"]) % math.pi
        s = column["x1"] * xp.cos(theta) + column["y1"] * xp.sin(theta)
    return theta, s, (column["z1"] + column["z2"]) / 2 if "z1" in column else column.get("z", xp.zeros_like(s))


def count(backend: Backend, rules: Rules, chunk: dict[str, Array], first: int, sums: Array | None) -> Array:
    """`Counts.add` for a chunk of lines on the device."""
    xp = backend.xp
    with np.errstate(invalid="ignore", over="ignore"):
        theta, s, z = lines(xp, chunk)
        weight = chunk.get("weight", xp.ones(len(s), np.float32))
        outcome = _outcomes(xp, rules, chunk, theta, s, z, weight)
    weight = xp.where(outcome >= PROMPT, weight, 0).astype(np.float32)
    if sums is not None:
        layer = xp.where(outcome == DELAYED, rules.folds, folds_of(xp, first, len(s), rules.seed, rules.folds))
        used = (outcome >= PROMPT) & (layer < len(sums))
        theta, s, z = theta[used], s[used], z[used]
        if rules.live is not None:
            kind, *centres = _map_bin(xp, rules, theta, s, z)
            theta, s = (xp.where(kind == CENTRED, centre, own) for centre, own in zip(centres, (theta, s), strict=True))
        positions = node_positions(xp, rules, theta, s, z)
        deposit(backend, sums, positions, layer[used], weight[used], rules.nearest)
    return xp.stack([xp.bincount(outcome, shares, minlength=DELAYED + 1) for shares in (None, weight)])


def node_positions(xp: Any, rules: Rules, theta: Array, s: Array, z: Array) -> Array:
    """The lines as positions for `deposit`."""
    low, high = rules.z_range_mm or (0.0, 1.0)
    unit = [(z - low) / (high - low), theta / math.pi, (s / rules.radius_mm + 1) / 2][-rules.mesh.ndim :]
    cells = [along * axis.size + 1 - axis.offset for along, axis in zip(unit, rules.mesh.axes, strict=True)]
    return xp.stack(cells).astype(np.float32)


def _outcomes(xp: Any, rules: Rules, chunk: dict[str, Array], theta: Array, s: Array, z: Array, weight: Array) -> Array:
    never = xp.zeros(len(s), bool)
    low, high = rules.z_range_mm or (-math.inf, math.inf)
    limit = rules.max_ring_difference
    finite = [xp.isfinite(values) for name, values in chunk.items() if name[0] in "xyzs" or name == "theta"]
    faults = [
        ~xp.stack(finite).all(axis=0),
        (chunk["x1"] == chunk["x2"]) & (chunk["y1"] == chunk["y2"]) if "x1" in chunk else never,
        ~(xp.isfinite(weight) & (weight >= 0)),
        abs(s) > rules.radius_mm,
        (z < low) | (z > high) if "z" in chunk or "z1" in chunk else never,
        chunk["ring_difference"] > limit if limit is not None and "ring_difference" in chunk else never,
        never if rules.live is None else ~_near_live_bin(xp, rules, *(xp.nan_to_num(x) for x in (theta, s, z))),
    ]
    outcome = xp.where(chunk.get("delayed", never), DELAYED, PROMPT)
    for reason in reversed(range(len(faults))):
        outcome = xp.where(faults[reason], reason, outcome)
    return outcome


def _near_live_bin(xp: Any, rules: Rules, theta: Array, s: Array, z: Array) -> Array:
    corners = product((-MARGIN, MARGIN), repeat=3)
    return xp.stack([_map_bin(xp, rules, theta, s, z, nudge)[0] > 0 for nudge in corners]).any(axis=0)


def _map_bin(
    xp: Any, rules: Rules, theta: Array, s: Array, z: Array, nudge: tuple[float, ...] = (0, 0, 0)
) -> tuple[Array, Array, Array]:
    """What `live` says of each event's bin, and θ and s of its centre. `nudge` moves the events, in bins."""
    assert rules.live is not None
    slices, angles, bins = rules.live.shape
    low, high = rules.z_range_mm or (0.0, 1.0)
    plane = xp.clip((z - low) / (high - low) * slices + nudge[0], 0, slices - 1).astype(np.int64)
    row = xp.clip(theta / math.pi * angles + 0.5 + nudge[1], 0, angles).astype(np.int64)
    column = xp.clip((s / rules.radius_mm + 1) / 2 * bins + nudge[2], 0, bins - 1).astype(np.int64)
    row, column = row % angles, xp.where(row == angles, bins - 1 - column, column)
    return rules.live[plane, row, column], row * (math.pi / angles), ((2 * column + 1) / bins - 1) * rules.radius_mm
