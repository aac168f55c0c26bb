"""A map that is mirrored or turned is noticed, and a right one is not blamed for attenuation or randoms."""

import h5py
import numpy as np
import pytest
from support.scanner_files import SHARED, needs_public_files

from rdsrebin._backends.choice import choose_backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.model.sensitivity_checks import sample_lines, warn_if_map_disagrees
from rdsrebin._pet.scanners.sensitivity import SensitivityMap

RADIUS = 100


def uneven_ring(rng, orders, gap):
    """The chance of a line in a ring of 16 blocks, whose efficiency varies smoothly round it."""
    phases = rng.uniform(0, 2 * np.pi, len(orders))

    def detector(turn):
        smooth = np.prod([1 + 0.25 * np.cos(k * turn + phase) for k, phase in zip(orders, phases, strict=True)], axis=0)
        return smooth * ((turn * 8 / np.pi + gap / 2) % 1 >= gap)

    return lambda theta, s: detector(theta + np.arccos(s / 130)) * detector(theta - np.arccos(s / 130))


def map_of(chance):
    theta, s = (np.arange(48 * 3) - 1) * np.pi / (48 * 3), (np.arange(64 * 3) - 95.5) * RADIUS / 96
    return chance(theta[:, None], s).reshape(48, 3, 64, 3).mean(axis=(1, 3))


def scan(rng, chance, mu=0.0, spot=0.0, randoms=0.0, count=90_000):
    """Lines from an oval body off the axis, with a share of the activity in one spot."""
    a, b, turn = rng.uniform(55, 80), rng.uniform(35, 55), rng.choice([0, rng.uniform(0, np.pi)])
    centre, inside = (
        rng.uniform(-12, 12, 2) @ (1, 1j),
        np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count)),
    )
    inside[rng.random(count) < spot] = inside[0]
    theta = rng.uniform(0, np.pi, count)
    offset = ((a * inside.real + 1j * b * inside.imag) * np.exp(1j * (turn - theta))).real
    width = np.hypot(a * np.cos(theta - turn), b * np.sin(theta - turn))
    chord = 2 * a * b * np.sqrt(np.maximum(width**2 - offset**2, 0)) / width**2
    random = rng.random(count) < randoms
    s = np.where(random, rng.uniform(-RADIUS, RADIUS, count), offset + (centre * np.exp(-1j * theta)).real)
    odds = chance(theta, s) * np.where(random, np.exp(-mu * b), np.exp(-mu * chord))
    seen = rng.random(count) * np.quantile(odds, 0.999) < odds
    return theta[seen][:16384], s[seen][:16384]


def warnings_of(values, lines, radius=RADIUS):
    monitor = Monitor()
    warn_if_map_disagrees(choose_backend(1), SensitivityMap(values, radius), *lines, monitor)
    return " ".join(monitor.warnings)


@pytest.mark.parametrize("gap", [0, 0.12])
@pytest.mark.parametrize(
    ("fault", "wrong"),
    [
        ("mirrored in s", lambda chance: lambda theta, s: chance(theta, -s)),
        ("x is reversed", lambda chance: lambda theta, s: chance(np.pi - theta, s)),
        ("y is reversed", lambda chance: lambda theta, s: chance(-theta, s)),
        ("90°", lambda chance: lambda theta, s: chance(theta - np.pi / 2, s)),
    ],
)
def test_a_fault_that_leaves_the_gaps_in_place_is_named(fault, wrong, gap):
    rng = np.random.default_rng(1)
    chance = uneven_ring(rng, (3, 4), gap)
    assert fault in warnings_of(map_of(wrong(chance)), scan(rng, chance))


@pytest.mark.parametrize("seed", range(8))
def test_the_right_map_is_not_blamed(seed):
    rng = np.random.default_rng(seed)
    chance = uneven_ring(rng, rng.choice(np.arange(1, 6), 2), rng.choice([0, 0.12, 0.4]))
    lines = scan(rng, chance, rng.choice([0, 0.01, 0.02]), rng.choice([0, 0.3, 1]), rng.choice([0, 0.3]))
    assert not warnings_of(map_of(chance), lines)


@pytest.mark.parametrize("seed", range(6))
def test_nor_for_the_trace_of_a_point_source(seed):
    rng = np.random.default_rng(seed)
    chance = uneven_ring(rng, [1 + seed % 4], 0)
    assert not warnings_of(map_of(chance), scan(rng, chance, mu=0.01, spot=1))


@needs_public_files
def test_nor_is_that_of_a_measured_scan():
    with h5py.File(SHARED / "mmr_hdf5/events.h5") as file:
        lines = sample_lines({name: file[name][()] for name in ("x1", "y1", "x2", "y2")}, 294)
    assert not warnings_of(np.load(SHARED / "mmr_hdf5/sens.npy"), lines, 294)
