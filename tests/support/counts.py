"""Poisson counts in folds for the phantom of `discs`, seen through a map with gaps."""

import numpy as np
from support import discs

from rdsrebin._density.observed import FOLDS, Observed


def gapped(grid):
    """Between 0.5 and 1, and zero on two families of narrow lines."""
    turns = [grid.theta[:, None] + sign * np.arccos(grid.s / (1.3 * grid.radius_mm)) for sign in (1, -1)]
    return np.prod([(0.85 + 0.15 * np.cos(3 * t)) * (t * 4 / np.pi % 1 > 0.08) for t in turns], axis=0).astype("f4")


def observe(grid, f, weight, events, randoms=0.0, seed=0):
    """(Observed, f) with f scaled so that `events` trues are expected; `randoms` is their share on top."""
    weight = np.broadcast_to(weight, grid.shape).astype(np.float32)
    f = f * (events / (f * weight).sum())
    background = (randoms * events * (weight > 0) / (weight > 0).sum()).astype(np.float32)
    folds = np.random.default_rng(seed).poisson((f * weight + background) / FOLDS, (FOLDS, *grid.shape))
    return Observed(grid.mesh(), folds.astype(np.float32), weight, background if randoms else None), f


def observe_discs(grid, events, **options):
    return observe(grid, discs.sinogram(grid), gapped(grid), events, **options)


def as_events(grid, counts, seed=0):
    """Columns of events spread evenly over the bins that hold them."""
    rng = np.random.default_rng(seed)
    index = rng.permutation(np.repeat(np.arange(counts.size), counts.ravel().astype(int)))
    z, row, column = np.unravel_index(index, (grid.slices, grid.angles, grid.bins))
    jitter = rng.uniform(-0.499, 0.499, (3, len(index)))
    return {
        "theta": (row + jitter[0]) * np.pi / grid.angles,
        "s": grid.s[column] + jitter[1] * grid.bin_width_mm,
        "z": grid.z[z] + jitter[2] * (grid.slice_thickness_mm or 0),
        "time": np.linspace(50, 70, len(index)),
    }
