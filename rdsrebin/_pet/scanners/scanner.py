"""A scanner with discrete crystals: where they are, how well they detect, and the sensitivity that follows."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from rdsrebin._events import Chunk
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners import footprints, lattice
from rdsrebin._pet.scanners.crystals import CrystalLayout, Crystals, PairEfficiency, cluster, lay_out
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, Sensitivity, SensitivityMap
from rdsrebin._types import Array

MOST_DEFAULT_BINS = 513


@dataclass(frozen=True, eq=False)
class Scanner:
    """Crystals round the z axis, in the frame of the scanner's own event files."""

    name: str
    centres: Array
    """(crystals, 3) float32, in mm. A row's index is the crystal's ID."""
    efficiency: Array | None = None
    """(crystals,), about 1 for a working crystal and 0 for a dead or virtual one. None stands for all 1."""
    pair_efficiency: PairEfficiency | None = None
    measured: bool = False
    """The efficiencies come from a normalisation: they relate counts to line integrals, geometry included."""
    labels: Array | None = None
    """(crystals, 3) integers, where event files name a crystal by ring, position in the ring and layer."""
    layers: int = 1
    """Layers of crystals in depth. They are taken to detect equal shares of the photons."""
    fov_radius_mm: float | None = None
    max_ring_difference: int | None = None
    """The largest that the scanner records."""
    files: tuple[Path, ...] = ()
    """The files that it was read from."""
    tof_fwhm_ps: float | None = None
    """The timing resolution of a pair."""
    energy_window_kev: tuple[float, float] | None = None
    energy_resolution: float | None = None
    """The FWHM at 511 keV, in percent."""

    @cached_property
    def layout(self) -> CrystalLayout:
        return lay_out(self.name, self.centres)

    @cached_property
    def rings(self) -> Array:
        """(crystals,) int16: the ring of each crystal, counted from the lowest z."""
        return cluster(self.centres[:, 2])[1].astype(np.int16)

    @property
    def radius_mm(self) -> float:
        """The radius of the field of view: the stated one if it fits in the bore, else three quarters of the bore's."""
        bore = float(np.hypot(self.centres[:, 0], self.centres[:, 1]).min())
        return self.fov_radius_mm if self.fov_radius_mm and self.fov_radius_mm < bore else round(0.75 * bore, 1)

    def ring_limit(self, max_ring_difference: int | None = None) -> int:
        """The largest ring difference that the scanner has and the user allows."""
        limits = (len(self.layout.ring_z) - 1, self.max_ring_difference, max_ring_difference)
        return min(limit for limit in limits if limit is not None)

    def plane_thickness_mm(self, max_ring_difference: int | None = None) -> float:
        """Half the ring pitch; all of it where no LOR joins two rings."""
        return self.layout.ring_pitch_mm / (2 if self.ring_limit(max_ring_difference) else 1)

    def default_grid(self, max_ring_difference: int | None = None) -> SinogramGrid:
        """The scanner's own sampling: bins half a crystal wide, a view for two crystals, a slice for each plane."""
        layout, radius = self.layout, self.radius_mm
        angles = round(np.pi * float(np.median(layout.distances_mm)) / layout.pitch_mm)
        bins = 2 * round(2 * radius / layout.pitch_mm) + 1
        angles, bins = (min(max(count, 9), MOST_DEFAULT_BINS) for count in (angles, bins))
        if len(layout.ring_z) == 1:
            return SinogramGrid(angles, bins, radius)
        thickness = self.plane_thickness_mm(max_ring_difference)
        low, high = float(layout.ring_z[0] - thickness / 2), float(layout.ring_z[-1] + thickness / 2)
        return SinogramGrid(angles, bins, radius, round((high - low) / thickness), (low, high))

    def lattice(self, max_ring_difference: int | None = None, radius_mm: float | None = None) -> LorSensitivity:
        """The LORs that the scanner can report, or those of them with |s| up to `radius_mm`.

        Mass for each unit of area in (θ, s) is 1 at the centre of a scanner of the same size with perfect crystals, no
        gaps and all its ring differences. A lower `max_ring_difference` lowers it, so the sinogram keeps its level.
        """
        return self._lors(max_ring_difference, radius_mm)[0]

    def map(self, grid: SinogramGrid, max_ring_difference: int | None = None) -> SensitivityMap:
        """The mean sensitivity over each bin, with each LOR spread over the faces of its two crystals."""
        lors, ends = self._lors(max_ring_difference, grid.radius_mm + 2 * self.layout.pitch_mm)
        return footprints.spread(lors, ends, self.layout, grid)

    def sensitivity(
        self, grid: SinogramGrid, max_ring_difference: int | None, sample: Chunk, given: SensitivityMap | None = None
    ) -> Sensitivity:
        """The form that suits events like `sample`: the lattice if they join crystal centres, else a map.

        A `given` map, which states its extent, takes the place of the scanner's own efficiencies in either form.
        """
        if given and given.lors and lattice.holds(given.lors, sample, grid.radius_mm):
            return given.lors
        reach = max(grid.radius_mm, (given and given.radius_mm) or 0) + 2 * self.layout.pitch_mm
        lors, ends = self._lors(max_ring_difference, reach)
        if not lattice.holds(lors, sample, grid.radius_mm):
            return given or footprints.spread(lors, ends, self.layout, grid)
        return footprints.gather(lors, ends, self.layout, given, grid) if given else lors

    def _lors(self, max_ring_difference: int | None, radius_mm: float | None) -> tuple[LorSensitivity, Array]:
        layout = self.layout
        efficiency = np.ones(len(self.centres)) if self.efficiency is None else self.efficiency
        efficiency = (efficiency[layout.crystal] * layout.share / self.layers).astype(np.float32)
        crystals = Crystals(self.name, layout, efficiency, self.pair_efficiency, self.measured, self.ring_limit())
        limit, thickness = self.ring_limit(max_ring_difference), self.plane_thickness_mm(max_ring_difference)
        return lattice.weigh_lors(crystals, limit, thickness, radius_mm)
