"""What a comparison of methods hands to its writers. All arrays here are on the host."""

from dataclasses import dataclass
from typing import Any

from rdsrebin._density.scoring import Margin
from rdsrebin._rebin.results import Study
from rdsrebin._types import Array


@dataclass(frozen=True)
class Entry:
    """One method's scores over all frames."""

    method: str
    likelihood: Margin
    """The held-out log-likelihood that it loses to the best method, in nats."""
    squared_error: Margin
    """Its held-out squared error above the best method's, as a share of the squared sinogram."""
    truth_error_db: float | None
    """10 log10 of Σ (sinogram − truth)² / Σ truth²."""
    seconds: float
    chosen: list[Any]
    """For each frame, its settings as JSON values; None for a frame with no events."""


@dataclass(frozen=True)
class Showing:
    """The frame with the most events. Arrays are shaped like the grid."""

    frame: int
    counts: Array
    sinograms: list[Array]
    """One for each entry."""
    truth: Array | None


@dataclass(frozen=True)
class Comparison:
    study: Study
    held_out_events: int
    entries: list[Entry]
    showing: Showing
