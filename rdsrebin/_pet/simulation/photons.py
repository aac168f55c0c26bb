"""The photons that leave a body towards a scanner's crystals.

All attenuation is taken to be Compton scattering by free electrons. Without an energy window, a photon that interacts
is lost.
"""

from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._pet import compton
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.geometry import Volume
from rdsrebin._pet.scanners.crystals import CrystalLayout
from rdsrebin._pet.simulation.bodies import Body
from rdsrebin._types import Array

_ENERGIES = np.maximum(np.arange(512), 1) / 511
"""The tables' steps of 1 keV."""
_QUANTILES, _WAVE = 256, 1024


@dataclass(frozen=True)
class Rays:
    """The last, straight flights of some photons. Each array ends in the axes (photons of a decay, decays)."""

    start_mm: Array
    """x, y and z."""
    heading: Array
    """A unit vector."""
    path_mm: Array
    """From the decay to `start_mm`."""

    @property
    def scattered(self) -> Array:
        return self.path_mm > 0


class Tracer:
    """Follows the photons of one body. Any thread may use it."""

    def __init__(self, body: Body, layout: CrystalLayout, window: EnergyWindow | None) -> None:
        activity, mu = body.activity.values, body.mu_map
        running = np.cumsum(activity[activity > 0], dtype=float)
        voxels = np.ascontiguousarray(np.argwhere(activity > 0), np.int16)
        if mu is None or not mu.values.any():
            mu = Volume(np.full((1, 1, 1), 1e-12), np.eye(4))
        densest, (corner, size) = float(mu.values.max()), _frame(mu)
        matter = np.ascontiguousarray(np.rint(mu.values * (255 / densest)), np.uint8)
        free_path = compton.cross_section(1.0) / compton.cross_section(_ENERGIES) / densest
        if window:
            passes = window.chance(_ENERGIES)
            chances = np.stack([passes, np.maximum.accumulate(passes)])
        else:
            chances = np.stack([_ENERGIES == 1, np.zeros(len(_ENERGIES))])
        margin, half = layout.pitch_mm, layout.ring_pitch_mm / 2
        inner, low, high = layout.distances_mm.min() - margin, layout.ring_z[0] - half, layout.ring_z[-1] + half
        shell = [inner, layout.distances_mm.max() + margin, low, high]
        tables = (np.r_[corner, 1 / size], free_path, chances, _deflections(), shell)
        self._arguments = (
            *(voxels, running / running[-1], np.concatenate(_frame(body.activity), dtype=np.float32), matter),
            *(np.ascontiguousarray(table, np.float32) for table in tables),
        )
        shortest = 2 * np.sqrt(max(inner**2 - body.reach_mm**2, 0))
        self._steepest = 1.0 if window else float((high - low) / np.hypot(high - low, shortest))

    def rays(self, decays: float, photons: int, seed: int) -> Rays:
        """Of a Poisson number of decays with this mean, those whose one or two photons all head for the crystals.

        They come in the order of their voxels.
        """
        steepest = self._steepest if photons == 2 else 1.0
        room = min(int(decays), 1 << 18)
        scratch = np.empty((2, _WAVE, 18), np.float32), np.empty((3, _WAVE + 1), np.uint32), np.empty((7, _WAVE), "f4")
        while True:
            rays, state = np.empty((room, photons, 7), np.float32), np.array([seed], np.uint64)
            found = int(
                native.call("photons.trace", *self._arguments, steepest, decays * steepest, state, *scratch, rays)
            )
            if found <= room:
                return Rays(*(part.astype(float) for part in (rays[:found].T[key] for key in np.s_[:3, 3:6, 6])))
            room = found


def _frame(volume: Volume) -> tuple[Array, Array]:
    """The lowest corner of the voxels, and their size."""
    size = volume.affine.diagonal()[:3]
    return volume.affine[:3, 3] - size / 2, size


def _deflections() -> Array:
    """(energies, quantiles): cos ω at evenly spaced quantiles of its distribution."""
    edges = np.linspace(-1, 1, 1025)
    running = np.cumsum(compton.klein_nishina(_ENERGIES[:, None], (edges[1:] + edges[:-1]) / 2), axis=1)
    return np.array([np.interp(np.linspace(0, row[-1], _QUANTILES + 1), np.r_[0, row], edges) for row in running])
