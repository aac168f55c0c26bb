"""The sinogram grid. A line is `x cos θ + y sin θ = s`, with θ in [0, π) and lengths in mm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._types import Array


@dataclass(frozen=True)
class SinogramGrid:
    """Bins over (z, θ, s). Row 0 is centred on θ = 0, so it also covers the last half step before π, mirrored in s."""

    angles: int
    bins: int
    radius_mm: float
    slices: int = 1
    z_range_mm: tuple[float, float] | None = None
    """The outer edges of the first and last slice. None for one slice that takes events of any z."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(θ, s), with z in front where there is more than one slice."""
        return (self.slices, self.angles, self.bins) if self.slices > 1 else (self.angles, self.bins)

    @property
    def bin_width_mm(self) -> float:
        return 2 * self.radius_mm / self.bins

    @property
    def slice_thickness_mm(self) -> float | None:
        return (self.z_range_mm[1] - self.z_range_mm[0]) / self.slices if self.z_range_mm else None

    @property
    def theta(self) -> Array:
        """Bin centres in radians."""
        return np.arange(self.angles) * (np.pi / self.angles)

    @property
    def s(self) -> Array:
        """Bin centres in mm."""
        return (np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_width_mm

    @property
    def z(self) -> Array:
        """Slice centres in mm; [0] where there is no z range."""
        low, high = self.z_range_mm or (0.0, 0.0)
        return low + (np.arange(self.slices) + 0.5) * (high - low) / self.slices

    def mesh(self, boundary: str = "flip") -> Mesh:
        """The bin centres in the unit cube, with this boundary for θ."""
        axes = (Axis(self.slices, "constant"), Axis(self.angles, boundary, 0.0), Axis(self.bins, "constant"))
        return Mesh(axes[-len(self.shape) :])

    def resized(self, shape: Sequence[int]) -> "SinogramGrid":
        """The same extent in other bins: (θ, s), or (z, θ, s)."""
        return replace(self, slices=shape[0] if len(shape) == 3 else 1, angles=shape[-2], bins=shape[-1])


@dataclass(frozen=True)
class Volume:
    """Voxel values, indexed (x, y, z), and the 4 × 4 affine from indices to mm."""

    values: Array
    affine: Array
