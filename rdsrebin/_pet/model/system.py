"""The one model of what is measured: on any LOR, E[counts] = sensitivity · attenuation factor · f + background.

f is the activity's line integral. The model serves the nodes of a sinogram, with oblique LORs counted at their
mid-points (SSRB), and the cells of `lors.py`. The two agree: the SSRB sensitivity ξ(z, θ, s), which a map or a scanner
gives, is shared out among the slopes in proportion to the acceptance of the bore. So both give the same scale.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.clock import covered, scan_span
from rdsrebin._pet.events.counting import Census
from rdsrebin._pet.events.stream import UNFRAMED
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid, gaussian, overlaps, smooth_along_z
from rdsrebin._pet.model import background
from rdsrebin._pet.model.bore import Bore
from rdsrebin._pet.model.flat_ends import grazing_rows
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.lors import Lors, ObliqueProjector
from rdsrebin._pet.model.sensitivity import node_sensitivity
from rdsrebin._pet.scanners.sensitivity import Sensitivity, SensitivityMap, is_lattice
from rdsrebin._types import Array

_CELL_POINTS = 34
"""For the acceptance of a cell without TOF. A coarser cell takes more."""
_RING_BLUR = 1.5
"""In slices. What changes faster along z than this is the rings' own pattern, which the bore has."""


class SystemModel:
    """Arrays are float32, on the device of its back end. Cells are served by a model on the host."""

    def __init__(self, backend: Backend, inputs: Inputs, monitor: Monitor) -> None:
        self.backend, self.inputs, self.monitor = backend, inputs, monitor
        self._efficiency = lru_cache(2)(self._find_efficiency)
        self._matter = lru_cache(2)(self._find_matter)

    # On the nodes of a sinogram.

    def detection(self, grid: SinogramGrid, mesh: Mesh, degree: int = 1) -> Array:
        """ξ without attenuation, on a mesh over the extent of a grid."""
        return node_sensitivity(self.backend, self.inputs.sensitivity, grid, mesh, degree)

    def pattern(self, grid: SinogramGrid, mesh: Mesh, degree: int = 1) -> Array:
        """(θ, s): the mean of ξ over all the heights for which it is given."""
        return self.detection(replace(grid, slices=1, z_range_mm=None), Mesh(mesh.axes[-2:]), degree)

    def plane_attenuation(self, grid: SinogramGrid) -> Array | None:
        """The attenuation factors of the LORs that lie in the slices; None without a µ-map."""
        if not self.inputs.mu_map:
            return None
        from rdsrebin._pet.model.attenuation import attenuation_factors

        return attenuation_factors(self.backend, self.inputs.mu_map, grid, self.monitor)

    def backgrounds(
        self, grid: SinogramGrid, detection: Array, mesh: Mesh, frames: Sequence[int], census: Census
    ) -> dict[str, Array]:
        """The "randoms" and "scatter" that files give for some frames together, on a mesh over a grid."""
        inputs, found = self.inputs, {}
        lattice = is_lattice(inputs.sensitivity) or getattr(inputs.sensitivity, "centred", None) is not None
        for kind, expected in (("randoms", inputs.randoms), ("scatter", inputs.scatter)):
            if expected is None:
                continue
            if len(expected) > 1:
                own = expected[list(frames)].sum(axis=0)
            else:
                own = expected[0] * (float(self._shares(kind, census)[list(frames)].sum()) if inputs.frames else 1.0)
            found[kind] = background.from_bins(
                self.backend, _onto(own, inputs.grid, grid), grid, detection, mesh, lattice
            )
        return found

    def _shares(self, kind: str, census: Census) -> Array:
        """Of each frame in an estimate for the whole scan: randoms go by time, and scatter by the prompts."""
        if kind == "randoms":
            first, last = scan_span(self.inputs.source.facts, census.clock, self.monitor) or (0.0, 0.0)
            return covered(self.inputs.frames or (), last - first)
        framed = census.tallies[:, 0].sum()
        return census.prompts / census.prompts.sum() * framed / (framed + census.left_out[UNFRAMED])

    # On cells, as (views, rows, bins) for some of the views.

    def sensitivity(self, lors: Lors, views: Array) -> Array:
        """Without attenuation. A row's f is A x over the number of views."""
        pattern, relative = self._efficiency(lors)
        _, stretch, plane = lors.rows
        pattern = pattern[views, None]
        if lors.tof:  # Turning an event onto its view moves it across, the more the further it is along.
            widths = abs(lors.along) * lors.tof.pivot * np.pi / lors.views / 6**0.5 / lors.image.pixel_mm
            pattern = np.stack([pattern[:, 0] @ gaussian(lors.image.size, w).T for w in widths], axis=1)[:, stretch]
        return self._acceptance(lors, views) * relative[views][:, plane] * pattern

    def relative_sensitivity(self, lors: Lors, views: Array) -> Array:
        """`sensitivity` over `pattern`, which has no gaps."""
        return self._acceptance(lors, views) * self._efficiency(lors)[1][views][:, lors.rows[2]]

    def attenuation(self, lors: Lors, views: Array) -> Array | None:
        """exp(−∫µ), averaged over the LORs that each cell records; None without a µ-map."""
        if not self.inputs.mu_map:
            return None
        matter = self._matter(lors)
        if not lors.bore:
            return matter.reshape(-1, *matter.shape[-2:]).swapaxes(0, 1)[views][:, lors.rows[2]]
        fine, taps = lors.steeper if lors.tof else (lors, None)
        factors = ObliqueProjector(self.backend, fine, views, matter.shape[-1]).forward(matter)
        factors *= -(lors.image.pixel_mm * np.sqrt(1 + fine.slopes**2)[fine.rows[0], None]).astype(np.float32)
        np.exp(factors, out=factors)
        if taps is None:
            return factors
        total, accepted = Regrid(self.backend, [(-2, taps)]), self._acceptance(fine, views) + np.float32(1e-9)
        return total(factors * accepted) / (total(accepted) + np.float32(1e-30))

    def grazing(self, lors: Lors) -> Array:
        """bool for each row: whether it grazes a flat end of the µ-map, so that its `attenuation` is in doubt."""
        if not (self.inputs.mu_map and lors.bore):
            return np.zeros(lors.shape[1], bool)
        return grazing_rows(lors, self._matter(lors))

    def background(self, lors: Lors, views: Array, by_height: Array, along: Array) -> Array:
        """A background that is known under SSRB, shared among the slopes as unrelated photons are.

        Args:
            by_height: (z, θ, s) on `lors.planes`.
            along: the share of it in each TOF stretch.
        """
        slope, stretch, plane = lors.rows
        table, kind = _acceptance_table(lors)
        table = table * (1 + lors.slopes[slope, None] ** 2) ** 1.5
        totals = np.zeros((len(along), lors.image.slices, table.shape[1]))
        np.add.at(totals, (stretch, plane), table)
        table = (table * along[stretch, None] / np.maximum(totals[stretch, plane], 1e-30)).astype(np.float32)
        by_view = by_height.reshape(-1, *by_height.shape[-2:]).swapaxes(0, 1)[views]
        return by_view[:, plane] * _by_kind(table, kind[views])

    def _acceptance(self, lors: Lors, views: Array) -> Array:
        table, kind = _acceptance_table(lors)
        return _by_kind(table, kind[views])

    def _find_efficiency(self, lors: Lors) -> tuple[Array, Array]:
        """`pattern` as (θ, s), and (θ, z, s) what it is multiplied by, besides the acceptance, at each height."""
        planes, source = lors.planes, self.inputs.sensitivity
        if isinstance(source, SensitivityMap):  # Cells take events where they are, not at the centres of edge bins.
            source = replace(source, centred=None)
        plain = SystemModel(self.backend, replace(self.inputs, sensitivity=source), self.monitor)
        pattern = plain.pattern(planes, planes.mesh())
        measured = pattern > 1e-6 * pattern.max()

        def by_height() -> Array:
            relative = plain.detection(planes, planes.mesh()) / np.where(measured, pattern, np.float32(1))
            return relative.reshape(-1, *pattern.shape)

        if not lors.bore:
            return pattern, by_height().swapaxes(0, 1)
        ends, kind = lors.bore.chords(planes.theta, planes.s)
        if self.inputs.planar_map:
            middle = _busiest_acceptance(lors.bore, ends)[kind][:, None]
            return pattern, np.broadcast_to(1 / middle, (planes.angles, planes.slices, planes.bins))
        low, high = _extent(source, lors.bore)
        edges = lors.image.edges_mm[0]
        mean = lors.bore.ssrb_acceptance(ends, np.linspace(low, high, 49)).mean(axis=0)
        own = lors.bore.ssrb_acceptance(ends, edges) / mean * overlaps(edges, np.array([low, high])).T
        own = smooth_along_z(self.backend, own, _RING_BLUR)[:, kind]
        given = np.where(measured, smooth_along_z(self.backend, by_height(), _RING_BLUR), own)
        return pattern, ((given + np.float32(0.02)) / (own + np.float32(0.02)) / mean[kind]).swapaxes(0, 1)

    def _find_matter(self, lors: Lors) -> Array:
        """µ on the LORs' voxels, widened to hold it all; or the factors themselves where LORs lie in their slices."""
        from rdsrebin._pet.model.attenuation import voxelised

        assert self.inputs.mu_map
        return voxelised(self.inputs.mu_map, lors.image) if lors.bore else self.plane_attenuation(lors.planes)


@lru_cache(maxsize=3)
def _acceptance_table(lors: Lors) -> tuple[Array, Array]:
    """(rows, kinds), and the kind of each (θ, s)."""
    planes, (slope, stretch, plane) = lors.planes, lors.rows
    if not lors.bore:
        return np.ones((len(plane), 1), np.float32), np.zeros((planes.angles, planes.bins), int)
    ends, kind = lors.bore.chords(planes.theta, planes.s)
    pivot = lors.along[stretch] * (lors.tof.pivot if lors.tof else 0)
    points = 89 if lors.slope_count < 15 else _CELL_POINTS
    parts = [
        lors.bore.acceptance(
            ends,
            planes.z[plane[at]],
            lors.slopes[slope[at]],
            lors.image.thickness_mm,
            lors.slope_step,
            pivot[at],
            points,
        )
        for at in np.array_split(np.arange(len(plane)), 1 + len(plane) * points * ends.shape[1] // 100_000)
    ]
    return np.concatenate(parts), kind


def _by_kind(table: Array, kind: Array) -> Array:
    """(views, rows, bins) from (rows, kinds) and (views, bins). Its first axis is 1 if all views are alike."""
    return table[:, kind[0]][None] if (kind == kind[0]).all() else np.stack([table.take(own, axis=1) for own in kind])


def _busiest_acceptance(bore: Bore, ends: Array) -> Array:
    """(kinds,): the SSRB acceptance in the middle of the detector, at one bed position."""
    middle = (bore.ring_z[0] + bore.ring_z[-1]) / 2
    reach = min(bore.ring_mm, bore.longest_mm / 64) / 2
    return replace(bore, beds=Bore.beds).ssrb_acceptance(ends, np.array([middle - reach, middle + reach]))[0]


def _extent(source: Sensitivity, bore: Bore) -> tuple[float, float]:
    """The heights for which a sensitivity is given."""
    if isinstance(source, SensitivityMap):
        return source.z_range_mm or bore.z_range_mm
    return source.z[0] - source.plane_thickness_mm / 2, source.z[-1] + source.plane_thickness_mm / 2


def _onto(expected: Array, extent: SinogramGrid, grid: SinogramGrid) -> Array:
    """Events in (z, θ, s) bins over one extent, in bins over that of another grid. Beyond its ends, z repeats."""
    if (extent.radius_mm, extent.z_range_mm) == (grid.radius_mm, grid.z_range_mm):
        return expected
    (old_z, old_s), (new_z, new_s) = (
        ImageGrid(bins, 2 * own.radius_mm / bins, slices, own.z_range_mm).edges_mm
        for own, slices, bins in ((extent, len(expected), expected.shape[-1]), (grid, grid.slices, grid.bins))
    )
    step = new_z[1] - new_z[0]
    starts = np.clip(new_z[:-1], old_z[0], max(old_z[-1] - step, old_z[0]))
    along = np.concatenate([overlaps(old_z, np.array([start, start + step])) for start in starts])
    return np.tensordot(along, expected, 1) @ overlaps(old_s, new_s).T
