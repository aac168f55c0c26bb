"""Scores rival estimates on the same held-out events, with the standard error of each difference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._types import Array

_FLAT_SHARE = 1e-3
"""Each estimate is mixed with this much of a flat one, lest one event where it is 0 cost an infinite likelihood."""


@dataclass(frozen=True)
class Margin:
    """How far an estimate is behind the best one."""

    value: float
    standard_error: float


class _Loss:
    """For each rival, a loss of the form constant − Σ counts · gain. Sets of events add."""

    def __init__(self, rivals: int) -> None:
        self.totals, self._variances = np.zeros(rivals), np.zeros((rivals, rivals))

    def add(self, constants: Sequence[float], gains: Array, counts: Array, event_weight: float) -> None:
        """`gains` is (rivals, n) and `counts` (n,), on the host. The counts are Poisson."""
        self.totals += constants - gains @ counts
        self._variances += [event_weight * ((gains - gain) ** 2 @ counts) for gain in gains]

    def margins(self, unit: float) -> list[Margin]:
        best = self.totals.argmin()
        behind, errors = (self.totals - self.totals[best]) / unit, np.sqrt(self._variances[best]) / unit
        return [Margin(*pair) for pair in zip(behind.tolist(), errors.tolist(), strict=True)]


class Scoreboard:
    def __init__(self, backend: Backend, rivals: int) -> None:
        self.backend, self.events = backend, 0.0
        self._likelihood, self._squares, self._energy = _Loss(rivals), _Loss(rivals), np.zeros(rivals)

    def add(self, held_out: Observed, estimates: Sequence[Array]) -> None:
        """Score f of each rival on more events. The estimates are on the device, and owe nothing to these."""
        weight, unit, hit = held_out.sensitivity, held_out.event_weight, held_out.counts > 0
        background = self.backend.xp.zeros_like(weight) if held_out.background is None else held_out.background

        def at_events(field: Array) -> Array:
            return self.backend.to_host(field[hit]).astype(float)

        counts, values = at_events(held_out.counts), np.stack([at_events(f) for f in estimates])
        expected = np.array([_dot(weight, f) for f in estimates])
        flat = np.maximum(expected, 1e-9 * unit)[:, None] / float(weight.sum(dtype=np.float64))
        means = at_events(weight) * ((1 - _FLAT_SHARE) * values + _FLAT_SHARE * flat) + at_events(background)
        self._likelihood.add(expected / unit, np.log(means) / unit, counts, unit)

        energy = [_dot(weight * f, f) for f in estimates]
        constants = [own + 2 * _dot(background, f) for own, f in zip(energy, estimates, strict=True)]
        self._squares.add(constants, 2 * values, counts, unit)
        self._energy += energy
        self.events += held_out.total / unit

    def likelihood(self) -> list[Margin]:
        """The Poisson log-likelihood that each rival loses, in nats."""
        return self._likelihood.margins(1.0)

    def squared_error(self) -> list[Margin]:
        """Each rival's excess of Σ weight · (f − truth)², as a share of Σ weight · f² of the best."""
        return self._squares.margins(self._energy[self._squares.totals.argmin()] or 1.0)


def _dot(a: Array, b: Array) -> float:
    return float((a.astype(np.float64) * b).sum())
