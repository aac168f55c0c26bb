"""The two forms of a sensitivity: a map that is constant on bins, and point masses on a lattice of LORs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._types import Array


@dataclass(frozen=True)
class SensitivityMap:
    """The mean detection chance over each bin of a sinogram grid."""

    values: Array
    """Finite and not negative, shaped (θ, s) or (z, θ, s)."""
    radius_mm: float | None = None
    z_range_mm: tuple[float, float] | None = None
    on_bin_centres: bool = False
    """Events can only lie on the centres of these bins."""
    centred: Array | None = None
    """bool (θ, s): the bins whose events are counted at their centres, because a mean does not describe them."""
    lors: "LorSensitivity | None" = None
    """The same sensitivity LOR by LOR, where its file has a value for each."""
    from_scanner: bool = False
    """It was computed from the crystals, so it cannot be mirrored or inverted."""
    files: tuple[Path, ...] = ()
    """The header and the data, where it was read from two files."""


@dataclass(frozen=True)
class LorSensitivity:
    """The LORs that a scanner with discrete crystals can report, after single-slice rebinning (SSRB)."""

    theta: Array
    """(LORs,) in [0, π)."""
    s: Array
    """(LORs,) in mm."""
    mass: Array
    """(planes, LORs): each LOR's efficiency times the area in (θ, s) that it collects, in rad mm."""
    z: Array
    """(planes,) in mm: the mid-points of the ring pairs, ascending."""
    plane_thickness_mm: float
    """The stretch of z that one plane collects."""


Sensitivity: TypeAlias = SensitivityMap | LorSensitivity


def is_lattice(sensitivity: Sensitivity) -> bool:
    """Whether events can only lie on certain lines."""
    return isinstance(sensitivity, LorSensitivity) or sensitivity.on_bin_centres


def spans(source: SensitivityMap, grid: SinogramGrid) -> bool:
    """Whether a map has the very extent of a grid."""
    same_slices = source.values.ndim == 2 or (grid.z_range_mm is not None and source.z_range_mm == grid.z_range_mm)
    return source.radius_mm == grid.radius_mm and same_slices
