"""Carries a sensitivity onto a mesh: as the weights of the likelihood, or as a mean over each bin."""

from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.events import Rules, node_positions
from rdsrebin._backends.array.gridding import Regrid, deposit, new_sums, settled
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._density.splines import bin_integrals, sampling
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, Sensitivity, SensitivityMap
from rdsrebin._types import Array

_SLICES_AT_ONCE = 16
_NARROW_GAP = 1 / 32
"""A bin is in a narrow gap if a measured one is within this share of an axis's length."""


def node_sensitivity(backend: Backend, sensitivity: Sensitivity, grid: SinogramGrid, mesh: Mesh, degree: int) -> Array:
    """∫ φ ξ for the B-spline φ on each node of a mesh over the grid's extent, with one cell as the unit of area.

    A lattice of lines is a sum of point masses, which go through the same deposit as its events. On the device.
    """
    if isinstance(sensitivity, LorSensitivity):
        return _of_lattice(backend, sensitivity, grid, mesh, degree)
    if sensitivity.centred is None:
        return _of_map(backend, sensitivity, grid, mesh, degree)
    points = replace(sensitivity, values=sensitivity.values * sensitivity.centred, on_bin_centres=True)
    areas = replace(sensitivity, values=sensitivity.values * ~sensitivity.centred)
    return _of_map(backend, points, grid, mesh, degree) + _of_map(backend, areas, grid, mesh, degree)


def regridded(backend: Backend, values: Array, extent: SinogramGrid, grid: SinogramGrid) -> Array:
    """The mean over each bin of `grid`, of a function that is constant on bins over `extent`. On the device."""
    return _of_map(backend, SensitivityMap(values, extent.radius_mm, extent.z_range_mm), grid, grid.mesh(), 0)


def bin_sensitivity(backend: Backend, sensitivity: Sensitivity, grid: SinogramGrid) -> Array:
    """The sensitivity of each bin, on the device. Lines are shared between bins, lest they beat against them."""
    if isinstance(sensitivity, LorSensitivity):
        return _of_lattice(backend, sensitivity, grid, grid.mesh(), 1)
    whole_bins = SensitivityMap(sensitivity.values, sensitivity.radius_mm, sensitivity.z_range_mm)
    return _of_map(backend, whole_bins, grid, grid.mesh(), 0)


def extrapolated(backend: Backend, sensitivity: Array, grid: SinogramGrid) -> Array:
    """The bins that are unmeasured, and too far from a measured one to lie in a narrow gap. On the device."""
    measured = sensitivity > 0
    if measured.ndim == 3 and not bool(_far_from(backend, measured.all(axis=0), grid).any()):
        return backend.xp.zeros(measured.shape, bool)
    return _far_from(backend, measured, grid)


def _far_from(backend: Backend, measured: Array, grid: SinogramGrid) -> Array:
    if bool(measured.all()):
        return ~measured
    steps = []
    for k, axis in enumerate(grid.mesh().axes[-measured.ndim :], -measured.ndim):
        reach = max(round(_NARROW_GAP * axis.size), 1)
        stride = int(np.sqrt(2 * reach))  # a short box and then a comb make a long box in few taps
        comb = np.arange(2 * (reach - stride // 2) + 1) % stride == 0
        comb[-1] = True
        steps += [(k, Taps.filter(axis, kernel)) for kernel in ([1.0] * (stride // 2 * 2 + 1), comb.astype(float))]
    return Regrid(backend, steps)(measured.astype(np.float32)) == 0


def _of_map(backend: Backend, source: SensitivityMap, grid: SinogramGrid, mesh: Mesh, degree: int) -> Array:
    values = backend.to_device(source.values, np.float32)
    values = values.reshape(-1, *values.shape[-2:])
    slices, angles, bins = values.shape
    z_axis, theta_axis, s_axis = (Axis(1, "constant"), *mesh.axes)[-3:]

    reach = (source.radius_mm or grid.radius_mm) / grid.radius_mm
    s_edges = (1 + np.linspace(-reach, reach, bins + 1)) / 2
    rows = np.arange(angles + 1)  # row 0 comes again at π, mirrored
    theta_edges = (np.arange(angles + 2) - 0.5) / angles
    z_edges = np.linspace(0, 1, slices + 1)
    if slices > 1 and source.z_range_mm and grid.z_range_mm:
        z_edges = (np.linspace(*source.z_range_mm, slices + 1) - grid.z_range_mm[0]) / np.diff(grid.z_range_mm)

    never = np.zeros(max(slices, bins), bool)
    if source.on_bin_centres:
        along_theta = _point_masses(theta_axis, degree, rows[:-1] / angles, 1 / angles)
        along_s = _point_masses(s_axis, degree, (s_edges[1:] + s_edges[:-1]) / 2, reach / bins)
    else:
        along_theta = bin_integrals(theta_axis, degree, theta_edges, rows % angles, rows == angles, angles)
        along_s = bin_integrals(s_axis, degree, s_edges, np.arange(bins), never[:bins], bins)
    along_z = bin_integrals(z_axis, degree, z_edges, np.arange(slices), never[:slices], slices)
    return Regrid(backend, [(-2, along_theta), (-1, along_s), (-3, along_z)])(values).reshape(mesh.shape)


def _point_masses(axis: Axis, degree: int, positions: Array, length: float) -> Taps:
    """From values at positions, each standing for `length` of the axis, to their share on each node."""
    taps = sampling(axis, degree, positions)
    weights = taps.weight * (taps.weight > 1e-9) * ((positions >= 0) & (positions <= 1))[:, None] * (length * axis.size)
    return Taps(taps.index, taps.turned, weights, axis.size).transposed


def _of_lattice(backend: Backend, lattice: LorSensitivity, grid: SinogramGrid, mesh: Mesh, degree: int) -> Array:
    half = lattice.plane_thickness_mm / 2
    low, high = grid.z_range_mm or (lattice.z[0] - half, lattice.z[-1] + half)
    z_axis = mesh.axes[0] if mesh.ndim == 3 else Axis(1, "constant")
    heights = np.round((lattice.z - low) / (high - low), 9)
    along_z = _point_masses(z_axis, degree, heights, 2 * half / (high - low))
    inside = np.flatnonzero(abs(lattice.s) <= grid.radius_mm)
    mass = Regrid(backend, [(-2, along_z)])(backend.to_device(lattice.mass, np.float32))

    plane = Mesh(mesh.axes[-2:])
    per_cell = plane.size / (np.pi * 2 * grid.radius_mm)
    theta, s = lattice.theta[inside], lattice.s[inside]
    positions = backend.to_device(node_positions(np, Rules(plane, grid.radius_mm), theta, s, s))
    inside, layer = backend.to_device(inside), backend.xp.zeros(len(s), np.int32)

    def some_slices(span: tuple[int, int]) -> Array:
        sums = new_sums(backend, plane, span[1] - span[0])
        for k in range(*span):
            weight = mass[k][inside] * np.float32(per_cell)
            backend.tuned(deposit)(backend, sums[k - span[0]][None], positions, layer, weight, degree == 0)
        return settled(backend.serial(), sums, plane)

    spans = [(start, min(start + _SLICES_AT_ONCE, z_axis.size)) for start in range(0, z_axis.size, _SLICES_AT_ONCE)]
    return backend.xp.concatenate(backend.map(some_slices, spans)).reshape(mesh.shape)
