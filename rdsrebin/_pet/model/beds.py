"""The sensitivity of several bed positions: ξ(z) = Σ exposure × ξ₁(z − offset), where ξ₁ is that of the scanner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rdsrebin._pet.events.source import Bed
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.crystals import cluster
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, Sensitivity


def over_beds(one: Sensitivity, beds: Sequence[Bed], extent: tuple[float, float], grid: SinogramGrid) -> Sensitivity:
    """The sum over the beds. A map comes out on the slices of `grid`, and spans `extent` unless it states its own."""
    if isinstance(one, LorSensitivity):
        z, plane = cluster(np.concatenate([one.z + bed.offset_mm for bed in beds]))
        mass = np.zeros((len(z), one.mass.shape[1]), np.float32)
        for bed, planes in zip(beds, plane.reshape(len(beds), -1), strict=True):
            mass[planes] += np.float32(bed.exposure) * one.mass
        return replace(one, z=z, mass=mass)

    values = one.values.reshape(-1, *one.values.shape[-2:])
    own = np.linspace(*(one.z_range_mm or extent), len(values) + 1)
    whole = own[0] + beds[0].offset_mm, own[-1] + beds[-1].offset_mm
    low, high = grid.z_range_mm or whole
    edges = np.linspace(low, high, grid.slices + 1)[:, None]
    shares = np.zeros((grid.slices, len(values)), np.float32)
    for bed in beds:
        moved = own + bed.offset_mm
        overlap = (np.minimum(edges[1:], moved[1:]) - np.maximum(edges[:-1], moved[:-1])) / (edges[1] - edges[0])
        shares += bed.exposure * overlap * (overlap > 1e-6)
    summed = np.tensordot(shares, values, 1)
    if grid.slices == 1:
        return replace(one, values=summed[0], z_range_mm=None)
    return replace(one, values=summed, z_range_mm=grid.z_range_mm)
