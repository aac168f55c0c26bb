"""The scatter simulation, with no scaling, agrees with photons that are followed one by one."""

import numpy as np
import pytest

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.model.scatter import SingleScatter, coarse_matter
from rdsrebin._pet.model.scatter_table import Detectors
from rdsrebin._pet.simulation.bodies import BONE, LUNG, Solid, paint
from rdsrebin._pet.simulation.detectors import ring_scanner
from rdsrebin._pet.simulation.photons import Tracer

RADIUS, HALF, FOV = 260, 90, 200
DETECTORS = Detectors(RADIUS, (-HALF, HALF), FOV)
EDGES = {
    "theta": np.linspace(0, np.pi, 25),
    "s": np.linspace(-FOV, FOV, 25),
    "slope": np.linspace(-0.55, 0.55, 37),
    "z": np.linspace(-HALF, HALF, 25),
    "l": np.linspace(-240, 240, 9),
}


@pytest.fixture(scope="module")
def counts():
    """Traced and simulated scatter between `EDGES`, of an uneven body off the axis that is longer than the scanner."""
    solids = [
        Solid("tissue", (30, -20, 50), (120, 85, 120), 1, cylinder=True),
        Solid("lung", (-20, -10, 40), (45, 50, 70), 0.2, LUNG),
        Solid("spine", (40, -70, 50), (18, 18, 120), 1, BONE, cylinder=True),
        Solid("hot", (100, 0, -30), (25, 25, 25), 25),
    ]
    body, window, decays = paint(solids, 4), EnergyWindow(410, 650, 16), 8e6
    rays = Tracer(body, ring_scanner(RADIUS, 1024, 2, HALF).layout, window).rays(decays, 2, seed=0)
    point, heading = (part[0] + 1j * part[1] for part in (rays.start_mm, rays.heading))
    local = point / heading
    flight = np.sqrt(RADIUS**2 / abs(heading) ** 2 - local.imag**2) - local.real
    ends, heights = point + flight * heading, rays.start_mm[2] + flight * rays.heading[2]
    chord = ends[1] - ends[0]
    theta, slope = np.angle(chord / 1j), (heights[1] - heights[0]) / abs(chord)
    s, along = (ends[0] * np.exp(-1j * theta)).real, np.subtract(*(rays.path_mm + flight)) / 2 / np.hypot(1, slope)
    along += np.random.default_rng(0).normal(0, 25 / np.hypot(1, slope))
    sign, kept = np.sign(theta), rays.scattered.any(axis=0) & (abs(heights) < HALF).all(axis=0)
    places = np.array([theta % np.pi, sign * s, sign * slope, heights.mean(axis=0), np.clip(sign * along, -239, 239)])
    traced = np.histogramdd(places[:, kept].T, list(EDGES.values()))[0]

    model = SingleScatter(Backend(), body.mu_map, DETECTORS)
    density = decays * window.chance(1.0) ** 2 / (body.activity.values.sum() * 4**3)
    (table,) = model.simulate(density * model.on_voxels(body.activity), [window], tof=True)
    theta, s, slope, z, _ = ((edges[1:] + edges[:-1]) / 2 for edges in EDGES.values())
    slope, z = (values.reshape(-1, 1) for values in np.meshgrid(slope, z, indexing="ij"))
    inside = np.clip((HALF - abs(z) - abs(slope) * np.sqrt(RADIUS**2 - s**2)) / 9 + 0.5, 0, 1)
    measure = np.prod([edges[1] - edges[0] for edges in EDGES.values()][:4]) / (2 * np.pi * (1 + slope**2) ** 2)
    simulated = table.at(theta, s, slope[:, 0], z[:, 0], EDGES["l"], 25) * (inside * measure)[:, None, None]
    return traced, simulated.reshape(36, 24, 8, 24, 24).transpose(3, 4, 0, 1, 2)


def test_the_total_needs_no_scaling(counts):
    assert counts[1].sum() == pytest.approx(counts[0].sum(), rel=0.03)


@pytest.mark.parametrize("axes", ["theta s", "theta l", "theta slope", "z slope", "z s", "slope l"])
def test_the_shape_is_that_of_traced_photons(counts, axes):
    others = tuple(i for i, name in enumerate(EDGES) if name not in axes.split())
    traced, simulated = (values.sum(axis=others) for values in counts)
    excess = ((traced - simulated) ** 2 - traced).sum()  # over the traced photons' own noise
    assert excess < 0.06**2 * (traced**2).sum()


@pytest.mark.parametrize(("planes", "filled", "length"), [(45, 45, 466), (45, 30, 263), (20, 20, 80), (1, 1, 466)])
def test_a_map_that_is_cut_off_at_the_scanners_ends_is_continued(planes, filled, length):
    values = np.zeros((planes, 20, 30), np.float32)
    values[:filled] = 0.01
    affine = np.array([[0, 0, 5, -60], [0, -5, 0, 40], [4, 0, 0, -2 * (planes - 1)], [0, 0, 0, 1]])
    matter = coarse_matter(Volume(values, affine), DETECTORS)
    assert matter.values.sum() * np.linalg.det(matter.affine) == pytest.approx(0.01 * 100 * 150 * length, rel=0.04)
