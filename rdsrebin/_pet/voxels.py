"""Volumes whose axes ascend along x, y and z."""

from collections.abc import Sequence

import numpy as np

from rdsrebin._pet.geometry import Volume
from rdsrebin._types import Array


def voxel_edges(volume: Volume) -> list[Array]:
    """Along x, y and z."""
    steps, firsts = volume.affine.diagonal(), volume.affine[:, 3]
    return [firsts[axis] + (np.arange(size + 1) - 0.5) * steps[axis] for axis, size in enumerate(volume.values.shape)]


def shared_out(volume: Volume, edges: Sequence[Array]) -> Array:
    """The amounts in a volume's voxels, shared by overlap among the voxels between other edges."""
    values = volume.values
    for old, new in zip(voxel_edges(volume), edges, strict=True):
        shares = np.diff(np.clip(new, old[:-1, None], old[1:, None]), axis=1) / (old[1] - old[0])
        values = np.tensordot(values, shares.astype(np.float32), (0, 0))
    return values
