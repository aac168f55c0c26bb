"""Every route to a sensitivity, on photons traced from a uniform cylinder: the sinogram must be its chords."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from support import scanner_files as files
from support.event_files import save_hdf5
from support.small_scan import dataset

from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor

SOURCE_MM = 30


def decays(count, radius, half_length, steepest, rng):
    """Points in a cylinder and isotropic headings. Those with a sine above `steepest` would miss, and are not drawn."""
    xy = radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    turn, sine = rng.uniform(0, 2 * np.pi, count), rng.uniform(-steepest, steepest, count)
    points = np.stack([xy.real, xy.imag, rng.uniform(-half_length, half_length, count)], axis=1)
    return points, np.stack([np.cos(turn), np.sin(turn), sine / np.sqrt(1 - sine**2)], axis=1)


def to_circle(xy, step, radius):
    along = (xy / step).real
    return np.sqrt(along**2 + radius**2 - abs(xy) ** 2) - along


@dataclass(frozen=True)
class Blocks:
    """Flat faces of `across` × `rings` crystals, evenly spaced round the axis."""

    count: int
    across: int
    distance: float
    rings: int = 8
    pitch: float = 4.0

    def hit(self, points, heading):
        """Where each photon meets a face, the centre of that crystal, and whether it meets one at all."""
        xy, step = points[:, :2] @ (1, 1j), heading[:, :2] @ (1, 1j)
        normals = np.exp(2j * np.pi * np.arange(self.count) / self.count)
        # A photon meets the face of the sector in which it crosses the circle through the corners.
        crossing = xy + step * to_circle(xy, step, self.distance / np.cos(np.pi / self.count))
        normal = normals[np.rint(np.angle(crossing) * self.count / (2 * np.pi)).astype(int) % self.count]
        flight = (self.distance - (xy / normal).real) / (step / normal).real
        hits = points + flight[:, None] * heading
        half = np.array([[self.across], [self.rings]]) / 2
        place = np.array([((xy + flight * step) / normal).imag, hits[:, 2]]) / self.pitch
        u, z = (np.floor(place + half) + 0.5 - half) * self.pitch
        centre = normal * (self.distance + 1j * u)
        return hits, np.stack([centre.real, centre.imag, z], axis=1), (abs(place) < half).all(axis=0)

    def describe(self, path):
        path.write_text(
            f"blocks: {self.count}\ncrystals: [{self.across}, {self.rings}]\npitch: 4\ndistance: {self.distance}"
        )
        return path


RING, PANELS = Blocks(12, 6, 50), Blocks(4, 20, 45)


@cache
def traced(blocks, radius=SOURCE_MM):
    """(2, events, 3) points of impact, and the centres of their crystals."""
    points, heading = decays(600_000, radius, 16, 0.42, np.random.default_rng(radius))
    hits, centres, seen = map(np.array, zip(blocks.hit(points, heading), blocks.hit(points, -heading), strict=True))
    return hits[:, seen.all(axis=0)], centres[:, seen.all(axis=0)]


def write_events(path, ends):
    save_hdf5(path, {f"{axis}{end + 1}": ends[end, :, i] for end in (0, 1) for i, axis in enumerate("xyz")})
    return path


def uneven(centres):
    """An efficiency that varies round the ring and along it."""
    return (0.8 + 0.2 * np.sin(centres[..., 0] / 20 + 1)) * (0.9 + centres[..., 2] / 140)


def thinned(centres):
    return centres[:, np.random.default_rng(1).random(centres.shape[1]) < uneven(centres).prod(axis=0)]


def assert_flat(cli, *arguments, within=0.02):
    """Along z, θ and s, the counts in each band over those that the chords and the sensitivity predict."""
    cli("fit", *arguments, "--method", "histogram", "--no-report", "--out", "flat", "--overwrite")
    s, sensitivity = dataset("flat", "s"), dataset("flat", "sensitivity")
    inner = abs(s) < 0.8 * SOURCE_MM
    counted = (dataset("flat") * sensitivity)[..., inner]
    predicted = sensitivity[..., inner] * np.sqrt(SOURCE_MM**2 - s[inner] ** 2)
    predicted *= counted.sum() / predicted.sum()
    for axis in range(3):
        got, right = (np.array([band.sum() for band in np.array_split(a, 5, axis)]) for a in (counted, predicted))
        assert (abs(got / right - 1) < within + 3 / np.sqrt(right)).all(), (axis, got / right)


@pytest.mark.parametrize("blocks", [RING, PANELS], ids=["ring", "panels"])
@pytest.mark.parametrize("form", [0, 1], ids=["points of impact", "crystal centres"])
def test_geometry(cli, tmp_path, blocks, form):
    events = write_events(tmp_path / "events.h5", traced(blocks)[form])
    assert_flat(cli, events, "--scanner", blocks.describe(tmp_path / "scanner.yaml"))


def test_a_crystal_table_with_efficiencies(cli, tmp_path):
    centres = traced(RING)[1]
    table = np.unique(centres[0, :20_000].round(4), axis=0)
    np.savetxt("table.txt", np.column_stack([table, uneven(table)]), header="x y z efficiency", comments="")
    assert_flat(cli, write_events(tmp_path / "events.h5", thinned(centres)), "--scanner", "table.txt")


@pytest.mark.parametrize("blocks", [RING, PANELS], ids=["ring", "panels"])
def test_a_reference_scan_of_a_wider_cylinder(cli, tmp_path, blocks):
    scanner = ("--scanner", blocks.describe(tmp_path / "scanner.yaml"))
    reference = write_events(tmp_path / "reference.h5", thinned(traced(blocks, 42)[1]))
    cli("sensitivity", *scanner, "--reference", reference, "--source", "cylinder:42", "--angles", 20, "--bins", 15)
    events = write_events(tmp_path / "events.h5", thinned(traced(blocks)[1]))
    assert_flat(cli, events, *scanner, "--sensitivity", "sensitivity.h5", within=0.03)


@cache
def mmr_profile(radius):
    """The counts at each tangential position of one ring, and the source's chord there."""
    points, heading = decays(1_500_000, radius, 2.03, 0.012, np.random.default_rng(radius))
    xy, step = points[:, :2] @ (1, 1j), heading[:, :2] @ (1, 1j)
    flights = np.array([to_circle(xy, step, 335), -to_circle(xy, -step, 335)])
    seen = (abs(points[:, 2] + flights * heading[:, 2]) < 2.03).all(axis=0)
    apart = np.subtract(*np.rint(np.angle(xy[seen] + flights[:, seen] * step[seen]) * 252 / np.pi)) % 504 - 252
    s = 335 * np.sin(np.pi * np.arange(-172, 172) / 504)
    return np.histogram(apart, np.arange(-172.5, 172))[0], np.sqrt(np.maximum(radius**2 - s**2, 0))


@pytest.mark.parametrize("normalised", [False, True])
def test_the_mmr(tmp_path, normalised):
    """A normalisation is counts over line integrals, so one measured on traced photons holds the areas of the bins."""

    geometric = np.divide(*mmr_profile(330))
    header = files.write_normalisation(
        tmp_path, np.tile(geometric / geometric.mean(), (127, 1)), np.ones((344, 9)), np.ones((64, 504)), np.ones(837)
    )
    lattice, (counts, chords) = load_scanner(header if normalised else "mmr", Monitor()).lattice(0), mmr_profile(285)
    position = np.rint(np.arcsin(lattice.s / 335) * 504 / np.pi).astype(int) + 172
    mean_mass = np.bincount(position, lattice.mass[32])[:344] / np.bincount(position)[:344]
    ratios = counts[28:316].reshape(9, -1).sum(axis=1) / (mean_mass * chords)[28:316].reshape(9, -1).sum(axis=1)
    np.testing.assert_allclose(ratios / ratios.mean(), 1, atol=0.025)
