"""Between a lattice and a map: a LOR stands for all the rays that meet the faces of its two crystals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.crystals import CrystalLayout
from rdsrebin._pet.scanners.lattice import BLOCK_LORS, area_of
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap
from rdsrebin._types import Array


def spread(lors: LorSensitivity, ends: Array, layout: CrystalLayout, grid: SinogramGrid) -> SensitivityMap:
    """The map of a lattice whose LORs fill the area that they collect. Exact along s, sampled finely along θ."""
    from scipy import sparse

    shape = (grid.angles * grid.bins, len(lors.s))
    bins, lor, share = (np.concatenate(parts) for parts in zip(*_footprints(lors, ends, layout, grid), strict=True))
    cover = sparse.csr_array((share / area_of(layout, ends)[lor], (bins, lor)), shape=shape, dtype=np.float32)
    values = np.stack([cover @ (row[row > 0] @ lors.mass[row > 0]) for row in _slice_weights(lors, grid)])
    z_range = grid.z_range_mm if grid.slices > 1 else None
    return SensitivityMap(values.reshape(grid.shape), grid.radius_mm, z_range, from_scanner=True)


def gather(
    lors: LorSensitivity, ends: Array, layout: CrystalLayout, given: SensitivityMap, grid: SinogramGrid
) -> LorSensitivity:
    """The lattice with each LOR scaled so that its map is `given`. A 2D map holds for each slice of `grid`."""
    extent = grid.resized((grid.slices, *given.values.shape)[-3:])
    extent = replace(
        extent, radius_mm=given.radius_mm or grid.radius_mm, z_range_mm=given.z_range_mm or grid.z_range_mm
    )
    own = spread(lors, ends, layout, extent).values
    ratio = np.divide(given.values, own, out=np.zeros_like(own), where=own > 0).reshape(extent.slices, -1)
    row = np.floor(lors.theta / np.pi * extent.angles + 0.5).astype(np.intp)
    column = np.floor(np.where(row == extent.angles, -lors.s, lors.s) / extent.bin_width_mm + extent.bins / 2)
    inside = (column >= 0) & (column < extent.bins)
    flat = row % extent.angles * extent.bins + np.where(inside, column, 0).astype(np.intp)
    slices = np.abs(lors.z[:, None] - extent.z).argmin(axis=1)
    return replace(lors, mass=lors.mass * inside * ratio.take(flat, axis=1)[slices])


def _slice_weights(lors: LorSensitivity, grid: SinogramGrid) -> Array:
    """(slices, planes): the share of each slice that each plane fills."""
    half = lors.plane_thickness_mm / 2
    low, high = grid.z_range_mm or (lors.z[0] - half, lors.z[-1] + half)
    edges = np.linspace(low, high, grid.slices + 1)
    filled = np.diff(np.clip(edges[:, None], lors.z - half, lors.z + half), axis=0)
    return (filled / (edges[1] - edges[0])).astype(np.float32)


def _footprints(
    lors: LorSensitivity, ends: Array, layout: CrystalLayout, grid: SinogramGrid
) -> Iterator[tuple[Array, ...]]:
    """For blocks of LORs: flat bin indices, LORs, and the share of that bin in which rays meet both their faces."""
    half_turn = layout.pitch_mm / (2 * layout.distances_mm.max())
    finer = max(2, int(np.ceil(6 * np.pi / grid.angles / half_turn)))
    step = np.pi / (grid.angles * finer)
    for start in range(0, len(lors.s), BLOCK_LORS):
        block = slice(start, start + BLOCK_LORS)
        xy, face = layout.xy[ends[:, block]], layout.face[ends[:, block]]
        reach = np.linalg.norm(face, axis=2).sum(axis=0) / np.linalg.norm(xy[1] - xy[0], axis=1) / 2
        middle = lors.theta[block] / step + (finer - 1) / 2
        lor, ray = _integers_between(np.ceil(middle - reach / step), np.floor(middle + reach / step))
        row = ray // finer
        theta = (ray - (finer - 1) / 2) * step - row // grid.angles * np.pi
        normal = np.stack([np.cos(theta), np.sin(theta)], axis=1)
        centre, half = (xy[:, lor] * normal).sum(axis=2), np.abs((face[:, lor] * normal).sum(axis=2)) / 2
        low, high = (
            np.clip(edge / grid.bin_width_mm + grid.bins / 2, 0, grid.bins)
            for edge in ((centre - half).max(axis=0), (centre + half).min(axis=0))
        )
        piece, column = _integers_between(np.floor(low), np.where(high > low, np.ceil(high), 0) - 1)
        share = (np.minimum(high[piece], column + 1) - np.maximum(low[piece], column)) / finer
        flat = row[piece] % grid.angles * grid.bins + column
        yield flat.astype(np.int32), (start + lor[piece]).astype(np.int32), share.astype(np.float32)


def _integers_between(first: Array, last: Array) -> tuple[Array, Array]:
    """Every integer from each `first` to its `last`, after the index of the range that it belongs to."""
    counts = np.maximum(last - first + 1, 0).astype(np.intp)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first.astype(np.intp) - np.cumsum(counts) + counts)[owner]
