"""Sensitivities on nodes and bins, against events that sample them."""

import numpy as np
import pytest

from rdsrebin._backends.array.events import Counts, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._events import Events
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.sensitivity import extrapolated, node_sensitivity, regridded
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap

CPU = Backend()


def deposited(grid, mesh, **columns):
    chunk = {
        name: a.astype(np.float32).ravel()
        for name, a in zip(columns, np.broadcast_arrays(*columns.values()), strict=True)
    }
    counts = CPU.tuned(Counts)(CPU, Rules(mesh, grid.radius_mm, grid.z_range_mm), 1)
    counts.add(Events.of(chunk), 0)
    return counts.settled()[0]


@pytest.mark.parametrize("boundary", ["flip", "periodic"])
@pytest.mark.parametrize(("shape", "radius"), [((6, 5), 10), ((20, 16), 10), ((3, 10), 8), ((12, 8), 12.5)])
def test_a_map_weighs_as_lines_drawn_evenly_from_it(backend, shape, radius, boundary):
    grid, values = SinogramGrid(6, 5, 10.0), np.random.default_rng(0).random(shape)
    theta, s = (np.arange(360)[:, None] + 0.5) * np.pi / 360, (np.arange(400) + 0.5) / 20 - 10
    row = np.rint(theta / np.pi * shape[0]).astype(int)
    column = np.floor((np.where(row == shape[0], -s, s) / radius + 1) / 2 * shape[1]).astype(int)
    chance = values[row % shape[0], column.clip(0, shape[1] - 1)] * (abs(s) < radius)
    expected = deposited(grid, grid.mesh(boundary), theta=theta, s=s, weight=chance) * (30 / chance.size)
    weights = node_sensitivity(backend, SensitivityMap(values, radius), grid, grid.mesh(boundary), 1)
    assert np.allclose(backend.to_host(weights), expected, atol=5e-3)


def test_a_lattice_weighs_as_its_own_lines(backend):
    grid, rng = SinogramGrid(6, 5, 10.0, 3, (-6.0, 6.0)), np.random.default_rng(0)
    theta, s, mass, z = rng.uniform(0, np.pi, 90), rng.uniform(-12, 12, 90), rng.random((7, 90)), np.arange(-7.0, 7, 2)
    weights = node_sensitivity(backend, LorSensitivity(theta, s, mass, z, 2.0), grid, grid.mesh(), 1)
    expected = deposited(grid, grid.mesh(), theta=theta, s=s, z=z[:, None], weight=mass) * 2 / (np.pi / 6 * 4 * 4)
    assert np.allclose(backend.to_host(weights), expected, atol=1e-5)


def test_a_map_on_bin_centres_is_its_own_weight_with_exact_zeros():
    grid, values = SinogramGrid(21, 33, 10.0), np.random.default_rng(0).integers(0, 3, (21, 33))
    weights = node_sensitivity(CPU, SensitivityMap(values, 10.0, on_bin_centres=True), grid, grid.mesh(), 1)
    assert np.allclose(weights, values, atol=0)


def test_bin_means_across_the_seam_and_along_z():
    values = np.zeros((2, 6, 2))
    values[1, 5, 0] = 12
    extent = SinogramGrid(6, 2, 1.0, 2, (0.0, 2.0))
    means = regridded(CPU, values, extent, SinogramGrid(2, 2, 1.0, 1, (0.5, 1.5)))
    assert np.allclose(means, [[0, 2], [0, 0]])


def test_narrow_gaps_are_not_extrapolated_but_wide_borders_are():
    grid, sensitivity = SinogramGrid(64, 128, 1.0), np.ones((64, 128), np.float32)
    sensitivity[:, 60:66] = sensitivity[:, :20] = sensitivity[:, -20:] = 0
    assert (extrapolated(CPU, sensitivity, grid) == (abs(np.arange(128) - 63.5) > 48)).all()
