"""Estimates scatter from the µ-map and the scan itself.

On coarse cells of oblique LORs, it alternates between an image that is confined to the body (OSEM), the scatter that
this image gives (`_pet/model/scatter.py`), and the amounts of that scatter (`scatter_scaling.py`). No event tells the
activity beyond the detector's ends, so each end adds the scatter of a uniform activity there, in an amount of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.splines import on_grid
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.image_grid import ImageGrid, overlaps
from rdsrebin._pet.model.lors import Lors
from rdsrebin._pet.model.scatter import SingleScatter
from rdsrebin._pet.model.scatter_table import Detectors, ScatterTable
from rdsrebin._pet.model.system import SystemModel
from rdsrebin._pet.voxels import shared_out, voxel_edges
from rdsrebin._rebin.oblique.osem import Osem, median_activity
from rdsrebin._rebin.oblique.scan import ObliqueScan
from rdsrebin._rebin.oblique.scatter_scaling import Scaling, fit_amounts
from rdsrebin._types import Array

_VIEWS, _SUMMED_VIEWS = 48, 32
_PIXELS_ACROSS_THE_BODY = 24
_PASSES = (2, 2, 3)
"""Of OSEM, before each simulation."""
_ENOUGH_EVENTS = 1e7
_STEP_KEV, _STEP_GAIN = 12.0, 1.02
"""A step lowers the window's edge, and also raises the scatter, since a wide window has little more to let in."""
_WATER = 0.0096
_RIM = 0.03
"""The first activity in the voxels next to the body, over that within it."""


@dataclass(frozen=True)
class Estimate:
    """The scatter of some frames together."""

    table: ScatterTable
    """The unit is that of a line integral of the image: events at sensitivity 1 for each mm²."""
    fraction: float
    """Of the prompts less the randoms."""
    scaling: Scaling
    profiles: Array
    """(2, 3, bins): the prompts, randoms and scatter of the views near 0° and near 90°."""


class ScatterEstimator:
    """What the frames of a scan share. It works on the host."""

    def __init__(self, scan: ObliqueScan, window: EnergyWindow, tof: bool) -> None:
        """`scan` has a bore and a µ-map. With `tof`, the estimates also say where along its LOR scatter appears."""
        inputs, bore = scan.model.inputs, scan.bore
        assert bore and inputs.mu_map
        self._window, self._tof, self._host = window, tof, scan.model.backend
        self._scan = replace(scan, backend=self._host, model=SystemModel(self._host, inputs, scan.model.monitor))
        detectors = Detectors(float(bore.radius_mm.mean()), bore.z_range_mm, inputs.grid.radius_mm)
        self._model = SingleScatter(self._host, inputs.mu_map, detectors)
        across = np.sqrt(self._model.matter.values.any(axis=2).sum()) * self._model.matter.affine[0, 0]
        size = int(np.clip(2 * inputs.grid.radius_mm * _PIXELS_ACROSS_THE_BODY / (1.2 * across), 24, 64))
        pixel, length = 2 * inputs.grid.radius_mm / size, bore.z_range_mm[1] - bore.z_range_mm[0]
        image = ImageGrid(size, pixel, int(np.clip(length / pixel, 2, 64)), bore.z_range_mm)
        steepest = max(float(np.quantile(scan.sample.slopes, 0.9995)), bore.ring_mm / 8 / detectors.radius_mm)
        steepest += bore.ring_mm / 4 / detectors.radius_mm * (len(bore.ring_z) > 1)
        slopes = 2 * math.ceil(steepest * across / 3 / image.thickness_mm) + 1
        self._lors = Lors(image, _VIEWS, bore, slopes, 2 * steepest / slopes)
        self._estimate = lru_cache(3)(self._estimate_anew)
        self._ends = lru_cache(4)(self._ends_anew)

    def of(self, frames: Sequence[int]) -> Estimate:
        """It takes a pass over the acquisition, unless it is one of the last few."""
        return self._estimate(tuple(frames))

    def on_cells(self, frames: Sequence[int], lors: Lors, views: Array) -> Array:
        """(views, rows, bins): the scatter over `SystemModel.sensitivity`."""
        table, planes = self.of(frames).table, lors.planes
        if lors.bore:
            return _on_cells(table, lors, views)
        # Each cell holds all slopes. Their scatter is taken to lie along them as that of a level LOR does.
        low, high = self._model.detectors.z_range_mm
        level = replace(lors, image=replace(lors.image, z_range_mm=planes.z_range_mm or (low, high)))
        shares = _on_cells(table, level, views).reshape(len(views), -1, planes.slices, planes.bins)
        shares /= shares.sum(axis=1, keepdims=True) + np.float32(1e-30)
        totals = self.level(self._host, frames, planes, planes.mesh()).reshape(-1, planes.angles, planes.bins)
        return (shares * totals.swapaxes(0, 1)[views, None]).reshape(len(views), -1, planes.bins)

    def level(self, backend: Backend, frames: Sequence[int], grid: SinogramGrid, mesh: Mesh) -> Array:
        """On a mesh over a grid: the scatter under SSRB, over `SystemModel.detection`. On the device."""
        model, own = self._scan.model, self._lors
        assert own.image.z_range_mm
        extent, slices = grid.z_range_mm or own.image.z_range_mm, mesh.shape[0] if mesh.ndim == 3 else 1
        parts = math.ceil(32 / slices)
        image = ImageGrid(own.image.size, 2 * grid.radius_mm / own.image.size, slices * parts, extent)
        lors, views = replace(own, image=image, views=_SUMMED_VIEWS), np.arange(_SUMMED_VIEWS)
        weights, plane = model.relative_sensitivity(lors, views), lors.rows[2]
        by_slice = (plane // parts == np.arange(slices)[:, None]).astype(np.float32)
        level = by_slice @ (weights * self.on_cells(frames, lors, views))
        if grid.z_range_mm and not model.inputs.planar_map:  # The detection then has the fall-off along z already.
            level /= np.maximum(by_slice @ weights / parts, np.float32(1e-20))
        level = np.ascontiguousarray(level.swapaxes(0, 1)) * np.float32(
            image.size * lors.views / math.prod(mesh.shape[-2:])
        )
        positions = [axis.centres for axis in mesh.axes[-2:]]
        plane_mesh = Mesh(lors.planes.mesh().axes[-2:])
        return on_grid(backend, backend.to_device(level), plane_mesh, 1, positions).reshape(mesh.shape)

    def _estimate_anew(self, frames: tuple[int, ...]) -> Estimate:
        monitor, lors = self._scan.model.monitor, self._lors
        with monitor.timed("scatter"):
            every = max(int(self._scan.prompts(frames) / _ENOUGH_EVENTS), 1)
            prompts, delayeds = self._scan.counted(frames, lors, False, every)
            projections = self._scan.modelled(frames, lors, prompts, None, every)
            cells = Osem(self._host, projections, lors)
            randoms = cells.randoms
            if delayeds is not None:  # Outside the body they can far outnumber the scatter, so they are not smoothed.
                randoms, smooth = (cells.randoms + self._randoms(own) for own in (delayeds, self._smoothed(delayeds)))
                cells.randoms = smooth
            net = max(float(cells.prompts.sum(dtype=np.float64) - cells.randoms.sum(dtype=np.float64)), 0.0)
            image = self._body * np.float32(net / max(float(cells.trues(self._body).sum()), 1e-30))
            scatter, steps = np.zeros_like(cells.prompts), 0.0
            for done, passes in enumerate(_PASSES):
                monitor.progress("estimating scatter", done, len(_PASSES))
                image = cells.iterate(image, scatter, passes)
                tables = self._simulated(
                    self._activity(image), (steps, steps + 1), self._tof and done == len(_PASSES) - 1
                )
                ends = self._ends(round(steps))
                parts = [*map(self._counts, tables), *(counts for _, counts in ends)]
                trues, reach = cells.trues(image), cells.trues(self._reach) * median_activity(image)
                known = cells.prompts - randoms, cells.randoms, trues, reach
                scaling = fit_amounts(lors, known, parts, self._beyond(image), steps, projections.event_weight)
                scatter, steps = (
                    np.maximum(np.tensordot(scaling.amounts.astype(np.float32), parts, 1), 0),
                    scaling.steps,
                )
                image *= np.float32(scaling.activity)
            tables += [own for own, _ in ends]
            table = replace(
                tables[0], values=np.tensordot(scaling.amounts.astype(np.float32), [t.values for t in tables], 1)
            )
        near = abs(np.sin(lors.planes.theta - np.array([[0], [np.pi / 2]]))) < 0.2
        counts = np.stack([cells.prompts, randoms, scatter]).sum(axis=2, dtype=np.float64)
        counts = np.where((lors.planes.theta > 0.75 * np.pi)[:, None], counts[..., ::-1], counts)
        fraction = float(scatter.sum(dtype=np.float64)) / net if net else 0.0
        return Estimate(table, fraction, scaling, (near @ counts).swapaxes(0, 1))

    def _simulated(self, activity: Array, steps: Sequence[float], tof: bool) -> list[ScatterTable]:
        """With the window opened by each number of steps."""
        low = self._window.low_kev
        windows = [replace(self._window, low_kev=min(low - _STEP_KEV * own, max(low, 490))) for own in steps]
        tables = self._model.simulate(activity, windows, tof)
        return [replace(table, values=table.values * _STEP_GAIN**own) for table, own in zip(tables, steps, strict=True)]

    def _randoms(self, by_height: Array) -> Array:
        return self._scan.model.background(self._lors, np.arange(_VIEWS), by_height, np.ones(1))

    def _smoothed(self, delayeds: Array) -> Array:
        """(z, θ, s): the product of their profiles in z and in s, with the detectors' pattern over θ."""
        pattern, tiny = self._detection.sum(axis=1), np.float32(1e-30)
        plane = pattern / (pattern.sum(axis=0) + tiny) * delayeds.sum(axis=(0, 1))
        return delayeds.sum(axis=(1, 2), keepdims=True) / (delayeds.sum() + tiny) * plane

    def _counts(self, table: ScatterTable) -> Array:
        return self._detection * _on_cells(table, self._lors, np.arange(_VIEWS))

    @cached_property
    def _detection(self) -> Array:
        return self._scan.model.sensitivity(self._lors, np.arange(_VIEWS))

    @cached_property
    def _tissue(self) -> Array:
        """On the voxels of the matter: the share of each that is soft tissue, or as dense."""
        return np.minimum(self._model.matter.values / np.float32(_WATER), 1)

    @cached_property
    def _own_tissue(self) -> Array:
        """The same on the image's voxels."""
        matter, grid = self._model.matter, self._lors.image
        along, across = grid.edges_mm
        amounts = shared_out(Volume(self._tissue, matter.affine), (across, across, along)).transpose(2, 0, 1)
        return np.ascontiguousarray(
            amounts * np.float32(matter.affine[0, 0] ** 3 / grid.pixel_mm**2 / grid.thickness_mm)
        )

    @cached_property
    def _body(self) -> Array:
        """A first image. Its zeros stay."""
        from scipy.ndimage import maximum_filter

        return np.maximum(self._own_tissue, np.float32(_RIM) * maximum_filter(self._own_tissue > 0.1, 3))

    @cached_property
    def _reach(self) -> Array:
        """How much activity each voxel may hold, over the usual."""
        return np.minimum(3 * self._own_tissue, 1) + (self._body > 0) * np.float32(_RIM)

    def _activity(self, image: Array) -> Array:
        """For each mm³, on the voxels of the matter."""
        grid = self._lors.image
        along, across = grid.edges_mm
        affine = np.diag([grid.pixel_mm, grid.pixel_mm, grid.thickness_mm, 1])
        affine[:3, 3] = across[:2].mean(), across[:2].mean(), along[:2].mean()
        return self._model.on_voxels(Volume(image.transpose(1, 2, 0) / np.float32(np.linalg.det(affine)), affine))

    @cached_property
    def _outside(self) -> dict[int, Array]:
        """For each end with matter beyond it, 0 or −1: an activity there of one event in each image voxel of tissue."""
        grid, edges, (low, high) = (
            self._lors.image,
            voxel_edges(self._model.matter)[2],
            self._model.detectors.z_range_mm,
        )
        shares = {0: overlaps(edges, np.array([-1e9, low])), -1: overlaps(edges, np.array([high, 1e9]))}
        return {
            end: self._tissue * share / (grid.pixel_mm**2 * grid.thickness_mm)
            for end, share in shares.items()
            if (self._tissue * share).sum() > 0.01 * self._tissue.sum()
        }

    def _ends_anew(self, steps: int) -> list[tuple[ScatterTable, Array]]:
        """The scatter of each of `_outside`, and its counts."""
        tables = [self._simulated(activity, [steps], self._tof)[0] for activity in self._outside.values()]
        return [(table, self._counts(table)) for table in tables]

    def _beyond(self, image: Array) -> list[tuple[float, float]]:
        """The activity to expect in each of `_outside`, and its standard deviation, from that just inside."""
        tissue, slices = (
            self._own_tissue,
            max(round(0.15 * self._model.detectors.radius_mm / self._lors.image.thickness_mm), 1),
        )
        whole = float(image.sum() / max(tissue.sum(), 1))
        parts = [np.s_[-slices:] if end else np.s_[:slices] for end in self._outside]
        levels = [float(image[part].sum() / max(tissue[part].sum(), 1)) for part in parts]
        return [(level, 0.7 * level + 0.5 * whole) for level in levels]


def _on_cells(table: ScatterTable, lors: Lors, views: Array) -> Array:
    planes, (slope, stretch, plane), tof = lors.planes, lors.rows, lors.tof
    lines, line = np.unique(slope * planes.slices + plane, return_inverse=True)
    slopes, z = lors.slopes[lines // planes.slices], planes.z[lines % planes.slices]
    edges = (np.arange(tof.count + 1) - tof.count / 2) * tof.step_mm if tof else None
    values = table.at(planes.theta[views], planes.s, slopes, z, edges, tof.sigma_mm if tof else 0)
    values *= (lors.image.pixel_mm * lors.image.thickness_mm / lors.views / np.hypot(1, slopes))[:, None, None, None]
    return values.transpose(2, 0, 1, 3)[:, line, stretch]
