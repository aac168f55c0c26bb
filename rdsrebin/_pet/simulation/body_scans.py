"""Scans of bodies in three dimensions, and the image and sinogram that a perfect fit of them would give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._events import MM_PER_PS, Chunk, length_of
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.events.source import CHUNK_EVENTS
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.simulation.bodies import Body
from rdsrebin._pet.simulation.detectors import CrystalDetector
from rdsrebin._pet.simulation.photons import Tracer
from rdsrebin._pet.simulation.scans import UNSEEN, blur_tof, joined, steady_times
from rdsrebin._pet.voxels import shared_out
from rdsrebin._types import Array

_SERIAL = Backend()
_MOST_DECAYS = 1 << 24
"""In one call of the tracer."""


@dataclass(frozen=True)
class Physics:
    """What a scan has besides attenuation."""

    tof_fwhm_ps: float | None = None
    window: EnergyWindow | None = None
    """With one, photons scatter, and the column `scattered` marks their coincidences."""
    randoms: float = 0.0
    """Their share of the prompts. The column `random` marks them, and as many delayeds are expected."""


class BodyScan:
    """One acquisition. Its truth is known once its events have been drawn, as they tell how many decays it took."""

    def __init__(
        self, body: Body, scanner: Scanner, physics: Physics = Physics(), seed: int = 0, backend: Backend = _SERIAL
    ) -> None:
        self.body, self.scanner, self.physics, self._backend = body, scanner, physics, backend
        self._rng = np.random.default_rng(seed)
        tracer = Tracer(body, scanner.layout, physics.window)
        self._pairs, self._randoms = (_Supply(tracer, scanner, n, self._rng, backend) for n in (2, 1))

    def chunks(self, prompts: int, duration_s: float | None = None) -> Iterator[Chunk]:
        """Exactly so many prompts, and the delayeds among them. With a duration they get times, at a steady rate."""
        rng, physics = self._rng, self.physics
        for start in range(0, prompts, CHUNK_EVENTS):
            count = min(CHUNK_EVENTS, prompts - start)
            randoms, delayeds = rng.binomial(count, physics.randoms), rng.poisson(count * physics.randoms)
            chunk = joined([*self._pairs.take(count - randoms), *self._randoms.take(randoms + delayeds)])
            if physics.randoms:
                place = np.arange(count + delayeds)
                chunk |= {"random": place >= count - randoms, "delayed": place >= count}
                chunk = _rows(chunk, rng.permutation(place))
            if not physics.window:
                del chunk["scattered"]
            if duration_s is not None:
                chunk["time"] = steady_times(length_of(chunk), (start, start + count), duration_s / prompts, rng)
            yield blur_tof(chunk, physics.tof_fwhm_ps, rng)

    def events(self, prompts: int, duration_s: float | None = None) -> Chunk:
        """`chunks` in one piece."""
        return joined(list(self.chunks(prompts, duration_s)))

    def true_image(self, grid: SinogramGrid) -> Volume:
        """Voxels a bin wide and a slice thick, in counts for each mm³ at sensitivity 1 with no attenuation."""
        affine = np.diag([grid.bin_width_mm, grid.bin_width_mm, grid.slice_thickness_mm or 1, 1])
        affine[:3, 3] = grid.s[0], grid.s[0], grid.z[0]
        return Volume(self._counts(grid, grid.bins, grid.bin_width_mm) / np.prod(affine.diagonal()), affine)

    def true_sinogram(self, grid: SinogramGrid) -> Array:
        """The counts in each bin at sensitivity 1 with no attenuation, from lines within its slice."""
        pixel = min(grid.bin_width_mm, *self.body.activity.affine.diagonal()[:2])
        size = 2 * int(self.body.reach_mm / pixel + 2)
        planes = np.ascontiguousarray(np.moveaxis(self._counts(grid, size, pixel), 2, 0), np.float32)
        parts = min(-(-384 // grid.angles), 8)
        theta = (grid.theta[:, None] + ((np.arange(parts) + 0.5) / parts - 0.5) * np.pi / grid.angles).ravel()
        projector = self._backend.tuned(Projector)(self._backend, theta, grid.bins, size, pixel / grid.bin_width_mm)
        views = projector.forward(planes).reshape(grid.slices, grid.angles, parts, grid.bins)
        return (np.maximum(views, 0).mean(axis=2) / grid.angles).reshape(grid.shape)

    def _counts(self, grid: SinogramGrid, size: int, pixel_mm: float) -> Array:
        """(size, size, slices): the counts at sensitivity 1 from each voxel of a centred image."""
        across = (np.arange(size + 1) - size / 2) * pixel_mm
        along = np.linspace(*(grid.z_range_mm or (-1e9, 1e9)), grid.slices + 1)
        values = self.body.activity.values
        passes = float(self.physics.window.chance(1.0)) if self.physics.window else 1.0
        scale = self._pairs.decays * CrystalDetector(self.scanner).unit_chance * passes**2 / values.sum(dtype=float)
        return shared_out(self.body.activity, (across, across, along)) * np.float32(scale)


class _Supply:
    """Coincidences in random order: of the two photons of a decay, or of single photons from two decays.

    The batches do not depend on the number of threads.
    """

    def __init__(
        self, tracer: Tracer, scanner: Scanner, photons: int, rng: np.random.Generator, backend: Backend
    ) -> None:
        self._tracer, self._detector, self._photons, self._backend = tracer, CrystalDetector(scanner), photons, backend
        self._rng = rng.spawn(1)[0]
        self._spare: list[Chunk] = []
        self._traced, self._found, self._taken = 0.0, 0, 0

    @property
    def decays(self) -> float:
        """How many it took to give the coincidences taken so far."""
        return self._traced * self._taken / max(self._found, 1)

    def take(self, count: int) -> Iterator[Chunk]:
        while count:
            if not self._spare:
                self._refill(count)
            batch = self._spare.pop()
            used = min(count, length_of(batch))
            if used < length_of(batch):
                self._spare.append(_rows(batch, np.s_[used:]))
            count, self._taken = count - used, self._taken + used
            yield _rows(batch, np.s_[:used])

    def _refill(self, count: int) -> None:
        if self._traced > 1e5 * (self._found + 100):
            raise InputError(UNSEEN)
        wanted = 1.02 * count * self._traced / (self._found + 1)
        decays = min(max(wanted, 1e5) / 8, _MOST_DECAYS)
        self._spare = self._backend.map(lambda rng: self._batch(decays, rng), self._rng.spawn(8))
        self._traced += 8 * decays
        self._found += sum(map(length_of, self._spare))

    def _batch(self, decays: float, rng: np.random.Generator) -> Chunk:
        rays = self._tracer.rays(decays, self._photons, int(rng.integers(1 << 63)))
        (x, y, z), (dx, dy, dz) = rays.start_mm, rays.heading
        flat, scanner = np.hypot(dx, dy), self._detector.scanner
        crystals, flight = self._detector.meet(x + 1j * y, z, (dx + 1j * dy) / flat, dz / flat)
        if self._photons == 2:
            order = rng.permutation(crystals.shape[1])
            crystals, scattered = crystals[:, order], rays.scattered.any(axis=0)[order]
            tof = np.subtract(*(rays.path_mm + flight / flat))[order] / (2 * MM_PER_PS)
        else:
            singles = rng.permutation(crystals[crystals >= 0])
            crystals = singles[: len(singles) // 2 * 2].reshape(2, -1)
            scattered = np.zeros(crystals.shape[1], bool)
            tof = rng.uniform(-1, 1, len(scattered)) * scanner.layout.distances_mm.max() / MM_PER_PS
        chunk, seen = self._detector.record(crystals, rng)
        chunk |= {"tof": tof[seen], "scattered": scattered[seen]}
        x1, y1, x2, y2 = (chunk[name] for name in ("x1", "y1", "x2", "y2"))
        return _rows(chunk, abs(x1 * y2 - x2 * y1) < scanner.radius_mm * np.hypot(x2 - x1, y2 - y1))


def _rows(chunk: Chunk, rows: Array | slice) -> Chunk:
    return {name: column[rows] for name, column in chunk.items()}
