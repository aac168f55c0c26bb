"""Poisson likelihood with total variation, by stochastic primal-dual steps (Chambolle et al., 2018).

With A the projector and an image x ≥ 0 in events for each voxel, it minimises

    Σ mean − counts · log(mean)  +  tv_weight · Σ noise · ‖∇x‖,     mean = sensitivity · A x + background

`noise` is the standard deviation of the likelihood's gradient at a voxel. So the weight is a threshold in standard
deviations, and means the same at any count level, sensitivity and attenuation. A comes with the `Projections`.
"""

from typing import NamedTuple

import numpy as np

from rdsrebin._backends.array.projection import inscribed_disc
from rdsrebin._backends.array.variation import Likelihood, Variation, ascend, corner_gradient, descend
from rdsrebin._backends.backend import Backend
from rdsrebin._monitor import Monitor
from rdsrebin._recon.projections import Operator, Projections
from rdsrebin._types import Array

_DUAL_GAIN, _OBLIQUE_DUAL_GAIN = 0.3, 0.9
"""Dual steps over those that would mimic EM. These and the next only affect the speed. Oblique LORs tie many slices
together, and the image swings about for long unless the duals keep up."""
_PENALTY_SHARE = 0.3
"""The part of the stable step size that goes to the penalty."""
_FLOOR = 1e-4
"""A background, as a share of the mean count, that keeps a stray event from having no explanation."""


class _Part(NamedTuple):
    """One subset."""

    projector: Operator
    data: Likelihood

    def mean(self, projection: Array) -> Array:
        mean = self.data.sensitivity * (projection + np.float32(self.data.floor)) + np.float32(1e-12 * self.data.floor)
        return mean if self.data.background is None else mean + self.data.background


class PoissonTv:
    """Solves for one weight after another, each from where the last ended. The events must not be all zero."""

    def __init__(self, backend: Backend, projections: Projections) -> None:
        xp, floor = backend.xp, _FLOOR * projections.total / projections.exposure
        self.backend, self.grid = backend, projections.grid
        self._parts = [
            _Part(subset.projector(backend), Likelihood(subset.counts, subset.sensitivity, subset.background, floor))
            for subset in projections.subsets
        ]
        self._order = np.random.default_rng(0)
        self._inside = backend.to_device(inscribed_disc(self.grid.size))
        self.image, reach = self._osem_start(projections.total)
        self._gradient = xp.zeros_like(self.image)
        self._choose_steps(reach, projections)
        corners, gaps = self.noise.shape, (len(self.image) - 1, *self.image.shape[1:])
        self.normal = xp.zeros((2, *corners), np.float32)
        self.softening: Array = 1.0
        self.axial_softening: Array = 1.0
        """These three shape the penalty: see `array/variation.py`, and `ease_edges`, which sets them."""
        self._dual, self._axial_dual = xp.zeros((3, *corners), np.float32), xp.zeros(gaps, np.float32)

    def penalty(self, tv_weight: float) -> Variation:
        bound = np.float32(tv_weight) * self.noise
        axial_bound = bound[1:, 1:, 1:] * self.axial_softening * np.float32(self.grid.flatness)
        return Variation(
            bound * self.softening, self.normal, self._dual, self._dual_step, axial_bound, self._axial_dual
        )

    def iterate(self, tv_weight: float, passes: int) -> Array:
        """Go over all views this many times, and return a copy of the image (z, x, y)."""
        backend, penalty = self.backend, self.penalty(tv_weight)
        up, down = backend.tuned(ascend), backend.tuned(descend)
        for _ in range(passes):
            for k in self._order.permutation(len(self._parts)):
                projector, data = self._parts[k]
                change = projector.forward(self.image)
                up(backend, change, self._duals[k], self._dual_steps[k], data)
                change = projector.adjoint(change)
                down(backend, self.image, self._step, self._gradient, change, len(self._parts), penalty)
        return self.image.copy()

    def converge(
        self, tv_weight: float, monitor: Monitor, tolerance: float = 5e-3, max_passes: int = 200
    ) -> tuple[Array, bool]:
        """Iterate until four passes change the image by less than `tolerance`; the image, and whether they did."""
        norm, image = self.backend.xp.linalg.norm, self.iterate(tv_weight, 8)
        for done in range(8, max_passes, 4):
            monitor.progress("iterating on the image", done)
            before, image = image, self.iterate(tv_weight, 4)
            if float(norm(image - before)) <= tolerance * float(norm(image)):
                return image, True
        return image, False

    def shortfall(self) -> float:
        """The factor with which the image would account for all true events. The penalty shrinks it a little."""
        found = expected = 0.0
        for part in self._parts:
            projection = self.backend.xp.maximum(part.projector.forward(self.image), 0)
            trues = part.data.sensitivity * projection
            found += (part.data.counts * (trues / part.mean(projection))).sum(dtype=np.float64)
            expected += trues.sum(dtype=np.float64)
        return float(found) / float(expected) if float(expected) > 0 else 1.0

    def likelihood_step(self) -> Array:
        """The step that the image would take without the penalty: what the events hold that it does not show."""
        return -self._step * self._gradient

    def ease_edges(self, threshold: float, blur: float, coherence: float = 0.0) -> None:
        """Scale the penalty by 1 / (1 + edge / (threshold × a typical edge)), a step towards a logarithmic one.

        That gives the edges which the image already shows their contrast back.

        Args:
            blur: the width in pixels of the Gaussian through which edges are seen.
            coherence: if not 0, the width over which an edge's direction is averaged. The penalty is then eased across
                the edge alone, and goes on smoothing along it.
        """
        backend, xp, grid = self.backend, self.backend.xp, self.grid
        image = grid.smooth(backend, self.image, blur)
        rim = ((0, 0), (1, 1), (1, 1))
        along_x, along_y = (xp.pad(part, rim) * self.noise for part in corner_gradient(image)[:2])
        tensor = [along_x * along_x, along_x * along_y, along_y * along_y]
        xx, xy, yy = [grid.smooth(backend, part, coherence) for part in tensor] if coherence else tensor
        spread = xp.hypot((xx - yy) / 2, xy)
        strongest = xp.sqrt((xx + yy) / 2 + spread)
        scale = np.float32(threshold) * typical(strongest)

        def eased(edge: Array) -> Array:
            return 1 / (1 + edge / scale)

        self.softening = eased(xp.sqrt(xp.maximum((xx + yy) / 2 - spread, 0)) if coherence else strongest)
        length = xp.sqrt(xp.maximum(1 - eased(strongest) / self.softening, 0))
        angle = xp.arctan2(2 * xy, xx - yy) / 2
        self.normal = xp.stack([length * xp.cos(angle), length * xp.sin(angle)])
        axial = abs(image[1:] - image[:-1]) * self.noise[1:, 1:, 1:] * np.float32(grid.flatness)
        self.axial_softening = eased(axial)

    def _osem_start(self, total: float) -> tuple[Array, Array]:
        """A smooth first image from one pass of OSEM, and for each voxel the most that any subset sees of it."""
        backend, xp, image = self.backend, self.backend.xp, None
        reach = xp.zeros(self.grid.shape, np.float32)
        for part in self._parts:
            projector, (counts, sensitivity, *_) = part
            seen = projector.adjoint(sensitivity)
            reach = xp.maximum(reach, len(self._parts) * seen)
            if image is None:
                flat = total / max(float(reach.sum(dtype=np.float64)), 1e-30)
                image = xp.full(self.grid.shape, flat, np.float32) * self._inside
            gain = projector.adjoint(sensitivity * counts / part.mean(xp.maximum(projector.forward(image), 0)))
            guard = np.float32(0.02) * seen.max() + np.float32(1e-30)
            image = self.grid.smooth(backend, image * xp.maximum(gain + guard, 0) / (seen + guard), 1.5) * self._inside
        return image, reach

    def _choose_steps(self, reach: Array, projections: Projections) -> None:
        """The step sizes, the duals and the noise, from the first image.

        Most oblique LORs are empty. From 0, their duals would reach their values many passes before those of the
        events, and empty the image meanwhile. So there the duals start from the first image, and those of the events
        step faster, by the inverse of the chance that their LOR has any.
        """
        xp, image, unit = self.backend.xp, self.image, np.float32(projections.event_weight)
        gain = _DUAL_GAIN if projections.in_planes else _OBLIQUE_DUAL_GAIN
        # Steps follow the image, as those of EM do, so that hot and cold regions converge alike.
        scale = image + np.float32(0.3) * typical(image)
        self._duals, self._dual_steps, variance, floor = [], [], xp.zeros_like(image), None
        for part in self._parts:
            (counts, sensitivity, *_), projector = part.data, part.projector
            lengths, view = projector.forward(scale), xp.maximum(projector.forward(image), 0)
            floor = np.float32(0.1) * typical(view) if floor is None else floor
            variance += projector.adjoint(sensitivity**2 / part.mean(view + floor))
            self._duals.append(xp.zeros_like(counts))
            self._dual_steps.append(gain / xp.maximum(lengths, np.float32(1e-3) * lengths.max()))
            if projections.in_planes:
                continue
            mean = part.mean(xp.maximum(view, floor))
            haste = (counts > 0) / -xp.expm1(-mean / unit)
            self._duals[-1] = sensitivity * (1 - counts / mean)
            self._dual_steps[-1] *= haste
            self._gradient += projector.adjoint(self._duals[-1])
            reach = xp.maximum(reach, len(self._parts) * projector.adjoint(sensitivity * haste))
        step = scale / (gain * xp.maximum(reach, np.float32(0.05) * reach.max()))
        self._step = (1 - _PENALTY_SHARE) * step * self._inside
        shared = 8 if len(image) > 1 else 4
        self._dual_step = _PENALTY_SHARE / (1 - _PENALTY_SHARE) / shared / _at_corners(xp, step)
        variance *= unit * np.float32(projections.share)
        usual = (variance * image).sum() / image.sum()
        self.noise = _at_corners(xp, xp.sqrt(xp.where(self._inside, xp.maximum(variance, 0.01 * usual), usual)))


def typical(values: Array) -> Array:
    """The mean of non-negative values, each weighted by itself: their level where they are not empty. Never 0."""
    top = values.max() + np.float32(1e-30)
    return top * ((values / top) ** 2).sum() / ((values / top).sum() + np.float32(1e-30)) + np.float32(1e-30)


def _at_corners(xp: Array, values: Array) -> Array:
    padded = xp.pad(values, ((0, 0), (1, 1), (1, 1)), mode="edge")
    return (padded[:, 1:, 1:] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, :-1, :-1]) / 4
