"""Photons that are followed through bodies agree with closed forms and with tabulated values."""

import numpy as np
import pytest

from rdsrebin._backends.backend import Backend
from rdsrebin._pet import compton
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.bodies import AIR, BODIES, BONE, LUNG, WATER, Solid, paint
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import DETECTORS, CrystalDetector, ring_scanner
from rdsrebin._pet.simulation.phantoms import disc
from rdsrebin._pet.simulation.photons import Tracer
from rdsrebin._pet.simulation.scans import acquire_whole

RING = ring_scanner(200, 240, 24, 6)
GRID = SinogramGrid(12, 30, 150, 6, (-72, 72))
LIGHT_MM_PER_PS = 0.2998


def source(x=0, y=0, z=0, mu=AIR):
    return Solid("point", (x, y, z), (2, 2, 2), 1, mu)


def ball(radius, mu, activity=0):
    return Solid("ball", (0, 0, 0), (radius,) * 3, activity, mu)


def emissions(events):
    """(3 or 2, events): where their time of flight puts them."""
    first, second = (np.array([events[a + end] for a in "xyz" if a + end in events], float) for end in "12")
    towards_second = (second - first) / np.linalg.norm(second - first, axis=0)
    return (first + second) / 2 + towards_second * LIGHT_MM_PER_PS * events["tof"] / 2


def test_cross_sections_are_the_tabulated_ones():
    barns = 0.079408 * compton.cross_section(np.array([100, 511, 1000]) / 511)
    np.testing.assert_allclose(barns, [0.4927, 0.2865, 0.2112], rtol=1e-3)
    assert EnergyWindow(511 * 0.95, 511 * 1.05, 10).chance(1.0) == pytest.approx(0.761, abs=1e-3)  # within one FWHM
    assert EnergyWindow(400, 600, 0).chance(np.array([0.7, 0.9])).tolist() == [0, 1]


def test_a_central_source_in_air_has_sensitivity_one():
    scan = BodyScan(paint([source()], 1), RING)
    scan.events(40_000)
    assert scan.true_sinogram(GRID).sum() == pytest.approx(40_000, rel=0.03)


def test_shells_of_lung_water_and_bone_attenuate_by_their_depth():
    scan = BodyScan(paint([ball(70, WATER), ball(50, BONE), ball(30, LUNG), source(mu=LUNG)], 2), RING)
    scan.events(40_000)
    image, passing = scan.true_image(GRID), np.exp(-2 * (20 * WATER + 20 * BONE + 30 * LUNG))
    assert image.values.sum() * np.linalg.det(image.affine) * passing == pytest.approx(40_000, rel=0.03)


def test_time_of_flight_and_the_truth_find_the_source():
    scan = BodyScan(paint([source(65, -35, 12)], 1), RING, Physics(tof_fwhm_ps=300))
    places = emissions(scan.events(20_000))
    np.testing.assert_allclose(places.mean(axis=1), (65, -35, 12), atol=0.5)
    assert np.sqrt(places.var(axis=1).sum()) == pytest.approx(300 * LIGHT_MM_PER_PS / 2 / 2.355, rel=0.03)
    image, sinogram = scan.true_image(GRID), scan.true_sinogram(GRID)
    np.testing.assert_allclose(image.affine @ [*np.argwhere(image.values)[0], 1], (65, -35, 12, 1))
    centres = sinogram[3] @ GRID.s / sinogram[3].sum(axis=1)
    np.testing.assert_allclose(centres, 65 * np.cos(GRID.theta) - 35 * np.sin(GRID.theta), atol=3)


@pytest.mark.parametrize("detector", [*DETECTORS.values(), CrystalDetector(RING)])
def test_flat_phantoms_have_time_of_flight_too(detector):
    places = emissions(acquire_whole(disc(0.5, 9, -6), detector, 2000, np.random.default_rng(0), tof_fwhm_ps=10))
    np.testing.assert_allclose(places[:2].mean(axis=1), (9, -6), atol=0.2)


def test_a_thin_absorber_scatters_as_klein_and_nishina_found():
    endless, open_window = ring_scanner(200, 16, 2, 1e6).layout, EnergyWindow(1, 1000, 0)
    rays = Tracer(paint([ball(20, 0.001), source(mu=0.001)], 1), endless, open_window).rays(4e5, 2, seed=1)
    assert rays.scattered.mean() == pytest.approx(1 - np.exp(-0.02), rel=0.03)
    cosine = -rays.heading.prod(axis=1).sum(axis=0)[rays.scattered.sum(axis=0) == 1]
    assert np.mean(1 / (2 - cosine)) == pytest.approx(1 - 0.0987 / 0.2865, abs=0.006)  # less the electron's share


def test_the_window_bounds_the_deflection_and_leaves_the_truth_alone():
    body = paint([ball(40, WATER), source(mu=WATER)], 2)
    rays = Tracer(body, RING.layout, EnergyWindow(450, 600, 0)).rays(2e5, 2, seed=2)
    cosine = -rays.heading.prod(axis=1).sum(axis=0)[rays.scattered.sum(axis=0) == 1]
    assert np.quantile(cosine, 0.03) == pytest.approx(2 - 511 / 450, abs=0.01)
    scan = BodyScan(body, RING, Physics(window=EnergyWindow(470, 550, 15)))
    scattered = scan.events(30_000)["scattered"]
    assert 0.02 < scattered.mean() < 0.2
    assert scan.true_sinogram(GRID).sum() * np.exp(-80 * WATER) == pytest.approx((~scattered).sum(), rel=0.03)


def test_delayeds_are_like_the_randoms_and_threads_change_nothing():
    body, physics = paint([source(40)], 1), Physics(tof_fwhm_ps=200, randoms=0.3)
    events, again = (BodyScan(body, RING, physics, 5, Backend(threads=n)).events(30_000, 10) for n in (1, 2))
    assert all((events[name] == again[name]).all() for name in events)
    delayed, random = events["delayed"], events["random"] & ~events["delayed"]
    assert (~delayed).sum() == 30_000
    np.testing.assert_allclose([delayed.sum(), random.sum(), 2 * delayed[:19_500].sum()], 9000, rtol=0.05)
    x = emissions(events)[0]
    assert x[delayed].std() == pytest.approx(x[random].std(), rel=0.04)
    assert x[random].std() > 5 * x[~events["random"]].std()


@pytest.mark.parametrize("name", BODIES)
def test_a_body_shrinks_to_fit(name):
    assert 13 < BODIES[name].body(BODIES[name].scale_within(15)).reach_mm < 15
