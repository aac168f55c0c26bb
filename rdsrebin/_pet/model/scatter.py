"""Single-scatter simulation (Watson 2000), with time of flight (Watson 2007).

A photon scatters once at a point S and reaches detector B, while its partner flies straight to A. On the LOR AB,

    scatter = R²_AB / (c_AB c_BA) · Σ_S µ_S V_S · (dσ/dΩ) / σ · ε' / ε · c_AS c_BS / (R²_AS R²_BS) · (I_A + I_B),
    I_A = exp(−∫_SA µ − (σ'/σ) ∫_SB µ) ∫_SA f.

R is a distance, c the cosine of incidence on a detector, σ the Compton cross-section, ε the chance of passing the
energy window, and a prime marks the scattered photon's energy. The unit is that of ∫_AB f, so a LOR's sensitivity to
trues, without attenuation, also turns its scatter into counts. With TOF, activity at the distance t from S towards A
appears (R_BS − R_AS) / 2 + t from the LOR's middle. Lengths are in mm. The work is done on the host.

Photons that scatter again and stay in the window are a build-up: each term is multiplied by exp(κ ∫_ASB µ) − 1, and the
sum is blurred. κ is in proportion to the share of scattered photons that pass the window, and the blur to their
deflection times their way to the detectors. The constants were fitted to traced photons.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._errors import InputError
from rdsrebin._pet import compton
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.model.scatter_table import Detectors, ScatterTable
from rdsrebin._pet.voxels import shared_out, voxel_edges
from rdsrebin._types import Array

_POINTS = 900
_VOXELS_ACROSS = 56
_STEP_VOXELS = 1.7
_TOF_BINS = 16
_BEYOND = 0.55
"""How far past the detectors' ends matter counts, over their radius."""
_DEEPEST = 20.0
_TURNS = np.linspace(0, 2, 2049)
"""1 − cos ω, for a deflection by ω."""
_BUILD_UP, _BUILD_UP_BLUR = 0.385, 0.52
_ACTIVITY_BLUR = 0.35
"""Over the distance between scatter points."""
_NO_MATTER = "--mu-map: the map holds nothing within the scanner, so nothing scatters. Check the file and its affine."
_SAMPLES = (np.arange(7)[:, None] * (1, 2, 3) % 7 + 0.5) / 7
"""Places within a voxel, evenly spread along each axis."""


class SingleScatter:
    """The scatter of any activity in one body, whose µ-map in 1/mm may have any affine."""

    def __init__(self, backend: Backend, mu_map: Volume, detectors: Detectors) -> None:
        self._backend, self.detectors = backend, detectors
        self.matter = coarse_matter(mu_map, detectors)
        self._voxel_mm = float(self.matter.affine[0, 0])
        corner = self.matter.affine[:3, 3] - self._voxel_mm / 2
        self._points, masses, self._spacing = _scatter_points(self.matter.values)
        self._places = ((detectors.centres() - corner) / self._voxel_mm).astype(np.float32)
        self._per_bin = int(np.ceil(np.hypot(*self.matter.values.shape[:2]) / _STEP_VOXELS / _TOF_BINS))

        body_mm = np.sqrt(np.minimum(self.matter.values / 0.002, 1).sum(axis=(0, 1)).max() / np.pi) * self._voxel_mm
        self._way_mm = detectors.radius_mm - 0.8 * min(body_mm, detectors.radius_mm)

        rays = self._places[:, :, None] - self._points.T
        distance = np.sqrt((rays**2).sum(axis=1))
        normals = (detectors.centres()[:, :2, None] / detectors.radius_mm).astype(np.float32)
        incidence = np.maximum((rays[:, :2] * normals).sum(axis=1), 0) / distance
        depth = np.minimum(self._integrals(self.matter.values, 1)[..., 0], _DEEPEST)
        self._legs = np.empty((len(rays), 6, len(masses)), np.float32)
        self._legs[:, :3] = rays / distance[:, None]
        self._legs[:, 3] = incidence * np.sqrt(masses / self._voxel_mm) / np.maximum(distance, self._spacing) ** 2
        self._legs[:, 4], self._legs[:, 5] = depth, distance / (2 * self._per_bin * _STEP_VOXELS)

    def on_voxels(self, activity: Volume) -> Array:
        """An image with axes along x, y and z, as means over the voxels of `matter`."""
        ratio = np.prod(activity.affine.diagonal()) / self._voxel_mm**3
        return shared_out(activity, voxel_edges(self.matter)) * np.float32(ratio)

    def simulate(self, activity: Array, windows: Sequence[EnergyWindow], tof: bool = False) -> list[ScatterTable]:
        """The scatter in each window, of an activity for each mm³ on the voxels of `matter`.

        The windows are to be alike, since the first says for all where along its LOR the scatter appears.
        """
        from scipy.ndimage import gaussian_filter

        # Few rays meet a small source, so it is spread over the distance between the points that they start from.
        smooth = gaussian_filter(np.asarray(activity, np.float32), _ACTIVITY_BLUR * self._spacing, mode="constant")
        profiles = self._integrals(smooth, _TOF_BINS if tof else 1)
        whole, lines = profiles @ np.ones(profiles.shape[2], np.float32), self.detectors.lines()
        ends, places = lines.reshape(-1, 2), 2 * _TOF_BINS + 4 if tof else 1
        chances = [_chances(window) for window in windows]
        build_ups = [np.exp(_BUILD_UP * 4 * np.pi * float(chance.mean()) * self._legs[:, 4]) for chance in chances]
        sums, shares = np.empty((len(windows), len(ends), 2), np.float32), np.full((len(ends), places), 1e-30, "f4")

        def work(span: tuple[int, int]) -> None:
            part = slice(*span)
            shared = ends[part], self._legs, _softening(), np.empty((2, len(self._points)), np.float32)
            for chance, build_up, out in zip(chances, build_ups, sums, strict=True):
                native.call("scatter.pairs", *shared, chance, whole, build_up, out[part])
            if tof:
                shifts = np.zeros((2, places, _TOF_BINS), np.float32)
                native.call("scatter.timed_pairs", *shared, chances[0], profiles, shifts, shares[part])

        self._backend.map(work, self._backend.spans(len(ends)))
        first, second = self.detectors.centres()[ends.T]
        squares = (second - first) ** 2
        incidence = squares[:, :2].sum(axis=1) / (2 * self.detectors.radius_mm * np.sqrt(squares.sum(axis=1)))
        shares /= shares.sum(axis=1, keepdims=True)
        shares *= (squares.sum(axis=1) / incidence**2)[:, None]
        tables, place_mm = [], self._per_bin * _STEP_VOXELS * self._voxel_mm
        for chance, own in zip(chances, sums, strict=True):
            single, every = ((shares * total[:, None]).reshape(*lines.shape[:-1], places) for total in own.T)
            blur_mm = _BUILD_UP_BLUR * self._way_mm * np.sqrt(2 * np.average(_TURNS, weights=chance))
            multiple = ScatterTable(self.detectors, every - single, place_mm).blurred(blur_mm)
            tables.append(replace(multiple, values=single + multiple.values))
        return tables

    def _integrals(self, image: Array, bins: int) -> Array:
        """(detectors, points, bins): the image's integral from each point to each detector, by distance."""
        sums, image = np.zeros((len(self._places), len(self._points), bins), np.float32), np.ascontiguousarray(image)
        image = image * np.float32(_STEP_VOXELS * self._voxel_mm)
        per_bin = self._per_bin if bins > 1 else 1 << 20

        def work(span: tuple[int, int]) -> None:
            part = slice(*span)
            native.call("scatter.integrate", image, self._points, self._places[part], _STEP_VOXELS, per_bin, sums[part])

        self._backend.map(work, [(d, d + 16) for d in range(0, len(sums), 16)])
        return sums


@lru_cache(8)
def _chances(window: EnergyWindow) -> Array:
    """(dσ/dΩ) / σ · ε' / ε at each of `_TURNS`."""
    passing = window.chance(compton.energy_after(1.0, 1 - _TURNS)) / window.chance(1.0)
    density = compton.klein_nishina(1.0, 1 - _TURNS) / compton.cross_section(1.0)
    return (density * np.where(passing > 1e-3, passing, 0)).astype(np.float32)


@cache
def _softening() -> Array:
    """σ'/σ − 1 as multiples of 1 − cos ω and of its square."""
    growth = compton.cross_section(compton.energy_after(1.0, 1 - _TURNS)) / compton.cross_section(1.0) - 1
    return np.linalg.lstsq(np.c_[_TURNS, _TURNS**2], growth, rcond=None)[0].astype(np.float32)


def coarse_matter(mu_map: Volume, detectors: Detectors) -> Volume:
    """µ on cubes round the matter in and near the bore.

    A map that stops at an end of the detectors, or beyond, was cut from a longer body: its last plane is continued.
    """
    values, affine = mu_map.values, mu_map.affine
    if not values.any():
        raise InputError(_NO_MATTER)
    reach = _BEYOND * detectors.radius_mm
    low, high = detectors.z_range_mm
    used = [np.flatnonzero(values.any(axis=tuple({0, 1, 2} - {axis})))[[0, -1]] + (-0.5, 0.5) for axis in range(3)]
    box, whole = _bounds(affine, used), _bounds(affine, [np.array([-0.5, size - 0.5]) for size in values.shape])
    box[:, :2] = np.clip(box[:, :2], -detectors.radius_mm, detectors.radius_mm)
    thickness, near = np.abs(affine[2, :3]).sum(), 0.04 * (high - low)
    flat = whole[1, 2] - whole[0, 2] < 1.01 * thickness
    cut = (abs(box[:, 2] - whole[:, 2]) < 1e-3) & [whole[0, 2] < low + near, whole[1, 2] > high - near] | flat
    heights = np.where(cut, whole[:, 2] + (thickness / 2, -thickness / 2), (-np.inf, np.inf))
    box[:, 2] = np.clip(np.where(cut, (-np.inf, np.inf), box[:, 2]), low - reach, high + reach)

    extent = box[1] - box[0]
    if extent.min() <= 0:
        raise InputError(_NO_MATTER)
    voxel = max(np.sqrt(extent[0] * extent[1]) / _VOXELS_ACROSS, extent[2] / (4 * _VOXELS_ACROSS))
    shape = np.ceil(extent / voxel).astype(int) + 6
    corner = box.mean(axis=0) - shape * voxel / 2
    matter, inverse = np.zeros(shape, np.float32), np.linalg.inv(affine)
    for offsets in _SAMPLES:
        x, y, z = np.ix_(*(corner[i] + (np.arange(shape[i]) + offsets[i]) * voxel for i in range(3)))
        index = [np.rint(a * x + b * y + d + c * np.clip(z, *heights)).astype(int) for a, b, c, d in inverse[:3]]
        inside = np.logical_and.reduce([(i >= 0) & (i < size) for i, size in zip(index, values.shape, strict=True)])
        inside &= np.hypot(x, y) < detectors.radius_mm
        matter[inside] += values[tuple(i[inside] for i in index)] / len(_SAMPLES)
    if not matter.any():
        raise InputError(_NO_MATTER)
    placed = np.diag([voxel, voxel, voxel, 1])
    placed[:3, 3] = corner + voxel / 2
    return Volume(matter, placed)


def _bounds(affine: Array, indices: list[Array]) -> Array:
    """(2, 3): the least and greatest x, y and z of a box of voxels."""
    corners = np.stack(np.meshgrid(*indices), axis=-1).reshape(-1, 3) @ affine[:3, :3].T + affine[:3, 3]
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _scatter_points(matter: Array) -> tuple[Array, Array, float]:
    """The centres of mass (points, 3) of about `_POINTS` equal cubes, Σµ in each, and their side, all in voxels."""
    voxels, mu = np.argwhere(matter > 0), matter[matter > 0].astype(float)
    side = max((len(mu) / _POINTS) ** (1 / 3), 1)
    cubes = np.unique((voxels // side) @ (1e6, 1e3, 1), return_inverse=True)[1]
    masses = np.bincount(cubes, mu)
    centres = np.stack([np.bincount(cubes, mu * (index + 0.5)) / masses for index in voxels.T], axis=1)
    kept = masses > 0.02 * masses.mean()
    return centres[kept].astype(np.float32), masses[kept] * (masses.sum() / masses[kept].sum()), side
