"""Sensitivity from a scan of a known source: the counts in each bin over the source's projection."""

from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.events import Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.sensitivity import node_sensitivity
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap
from rdsrebin._types import Array

_FAINTEST = 0.1
"""Lines that see less than this share of the median projection are too noisy, and too scattered, to divide by."""
_FEW_COUNTS = 25


def net_counts(
    backend: Backend, source: EventSource, grid: SinogramGrid, max_ring_difference: int | None, monitor: Monitor
) -> Array:
    """Prompts less delayeds in each bin of the grid, on the host."""
    rules = Rules(grid.mesh(), grid.radius_mm, grid.z_range_mm, max_ring_difference, nearest=True)
    census, counts = Counting(backend, Stream(source, None, monitor), rules, 2).read([0])
    if census.dropped:
        monitor.notice(f"Left out: {'; '.join(f'{count:,} {reason}' for reason, count in census.dropped.items())}.")
    prompts, delayed = backend.to_host(counts[0])
    return prompts - delayed


def measured_map(label: str, counts: Array, projection: Array, grid: SinogramGrid, monitor: Monitor) -> SensitivityMap:
    """The map with a mean of 1 where the (θ, s) `projection` of the source measures it, and 0 elsewhere."""
    lit = projection > (_FAINTEST * np.median(projection[projection > 0]) if projection.any() else 0)
    values = np.where(lit, np.maximum(counts, 0) / np.where(lit, projection, 1), 0)
    if not values.any():
        raise InputError(f"{label} has no events on lines through the source. Check --source and --source-centre.")
    if (astray := counts[..., projection == 0].sum() / np.abs(counts).sum()) > 0.1:
        monitor.warn(f"{astray:.0%} of the events of {label} miss the source. Check --source and --source-centre.")
    if not lit.all():
        monitor.warn(
            f"The source leaves {1 - lit.mean():.0%} of the bins unmeasured. The map is 0 there, so a fit drops their "
            "events. Scan a wider source, or lower --radius."
        )
    if (typical := counts[values > 0].mean()) < _FEW_COUNTS:
        monitor.warn(
            f"{label} has {typical:.1f} events in a typical bin, so the map's noise is {typical**-0.5:.0%} and empty "
            "bins pass for gaps. Scan for longer, or lower --angles, --bins or --slices."
        )
    values /= values[..., lit].mean()
    return SensitivityMap(values.astype(np.float32), grid.radius_mm, grid.z_range_mm if grid.slices > 1 else None)


def between_lines(
    backend: Backend, measured: SensitivityMap, lines: LorSensitivity, own: SensitivityMap, grid: SinogramGrid
) -> SensitivityMap:
    """A map that was measured on a lattice, without the imprint of how many of its `lines` each bin happens to hold.

    What is left is a factor on the scanner's `own` map. A bin with no line takes the mean factor.
    """
    held = backend.to_host(node_sensitivity(backend, lines, grid, grid.mesh(), 0))
    lit = (measured.values > 0).any(axis=-2, keepdims=True)
    factor = np.full(grid.shape, measured.values.sum() / (held * lit).sum()) * lit
    values = own.values * np.divide(measured.values, held, out=factor, where=held > 0)
    return replace(measured, values=(values * (measured.values.sum() / values.sum())).astype(np.float32))
