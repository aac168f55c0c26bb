"""Poisson likelihood with total variation, by stochastic primal-dual steps (Chambolle et al., 2018).

With A the projector and an image x ≥ 0 in events for each voxel, it minimises

    Σ mean − counts · log(mean)  +  weight · Σ noise · ‖∇x‖,     mean = sensitivity · A x / angles + background

`noise` is the standard deviation of the likelihood's gradient at a pixel. So the weight is a threshold in standard
deviations, and means the same at any count level, sensitivity and attenuation.
"""

from typing import NamedTuple

import numpy as np

from rdsrebin._backends.array.projection import Projector, inscribed_disc
from rdsrebin._backends.array.variation import Variation, descend
from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._recon.canvas import Canvas
from rdsrebin._types import Array

_SUBSETS = 8
_DUAL_GAIN = 0.3
"""Dual steps over those that would mimic EM. This and the next only affect the speed."""
_PENALTY_SHARE = 0.3
"""The part of the stable step size that goes to the penalty."""
_FLOOR = 1e-4
"""A background, as a share of the mean count, that keeps a stray event from having no explanation."""


class _Subset(NamedTuple):
    """Some of the views. Arrays are (z, views, s)."""

    projector: Projector
    counts: Array
    weight: Array
    background: Array


class PoissonTv:
    """Solves for one weight after another, each from where the last ended. The events must not be all zero."""

    def __init__(self, backend: Backend, observed: Observed, canvas: Canvas) -> None:
        xp = backend.xp
        self.backend, self.canvas = backend, canvas
        self._subsets = _split(backend, observed, canvas)
        self._order = np.random.default_rng(0)
        self._inside = backend.to_device(inscribed_disc(canvas.size))
        self._begin(observed)

        self._duals = [xp.zeros_like(subset.counts) for subset in self._subsets]
        self._gradient = xp.zeros_like(self.image)
        corners, gaps = self.noise.shape, (len(self.image) - 1, *self.image.shape[1:])
        self.normal = xp.zeros((2, *corners), np.float32)
        self.softening: Array = 1.0
        self.axial_softening: Array = 1.0
        """These three shape the penalty: see `array/variation.py`, and `edges.py`, which sets them."""
        self._dual, self._axial_dual = xp.zeros((3, *corners), np.float32), xp.zeros(gaps, np.float32)

    def penalty(self, weight: float) -> Variation:
        bound = np.float32(weight) * self.noise
        axial_bound = bound[1:, 1:, 1:] * self.axial_softening * np.float32(self.canvas.axial(len(self.image)))
        return Variation(
            bound * self.softening, self.normal, self._dual, self._dual_step, axial_bound, self._axial_dual
        )

    def iterate(self, weight: float, passes: int) -> Array:
        """Go over all views this many times, and return a copy of the image (z, x, y)."""
        xp, penalty, step = self.backend.xp, self.penalty(weight), self.backend.tuned(descend)
        for _ in range(passes):
            for k in self._order.permutation(len(self._subsets)):
                (projector, counts, sensitivity, _), (size, shift), old = (
                    self._subsets[k],
                    self._steps[k],
                    self._duals[k],
                )
                slack = sensitivity - old - size * projector.forward(self.image) - shift
                self._duals[k] = sensitivity - (slack + xp.sqrt(slack * slack + 4 * size * counts)) / 2
                change = projector.adjoint(self._duals[k] - old)
                step(self.backend, self.image, self._step, self._gradient, change, len(self._subsets), penalty)
        return self.image.copy()

    def converge(
        self, weight: float, monitor: Monitor, tolerance: float = 5e-3, max_passes: int = 200
    ) -> tuple[Array, bool]:
        """Iterate until four passes change the image by less than `tolerance`; the image, and whether they did."""
        norm, image = self.backend.xp.linalg.norm, self.iterate(weight, 8)
        for done in range(8, max_passes, 4):
            monitor.progress("iterating on the image", done)
            before, image = image, self.iterate(weight, 4)
            if float(norm(image - before)) <= tolerance * float(norm(image)):
                return image, True
        return image, False

    def shortfall(self) -> float:
        """The factor with which the image would account for all true events. The penalty shrinks it a little."""
        found = expected = 0.0
        for projector, counts, weight, background in self._subsets:
            trues = weight * self.backend.xp.maximum(projector.forward(self.image), 0)
            found += (counts * (trues / (trues + background))).sum(dtype=np.float64)
            expected += trues.sum(dtype=np.float64)
        return float(found) / float(expected) if float(expected) > 0 else 1.0

    def likelihood_step(self) -> Array:
        """The step that the image would take without the penalty: what the events hold that it does not show."""
        return -self._step * self._gradient

    def _begin(self, observed: Observed) -> None:
        """A smooth first image from one pass of ordered-subsets EM, and from that the noise and the step sizes."""
        backend, xp, subsets = self.backend, self.backend.xp, self._subsets
        exposure = float(observed.sensitivity.sum(dtype=np.float64)) / observed.sensitivity[..., 0, :].size
        flat = np.float32(
            observed.total / exposure / len(subsets[0].counts) * observed.mesh.shape[-2] / self._inside.size
        )
        image = xp.broadcast_to(flat * self._inside, (len(subsets[0].counts), *self._inside.shape)).astype(np.float32)
        reach = xp.zeros_like(image)
        for projector, counts, weight, background in subsets:
            seen = projector.adjoint(weight)
            reach = xp.maximum(reach, len(subsets) * seen)
            gain = projector.adjoint(weight * counts / (weight * xp.maximum(projector.forward(image), 0) + background))
            guard = np.float32(0.02) * seen.max() + np.float32(1e-30)
            image = (
                self.canvas.smooth(backend, image * xp.maximum(gain + guard, 0) / (seen + guard), 1.5) * self._inside
            )
        self.image = image

        # Steps follow the image, as those of EM do, so that hot and cold regions converge alike.
        scale = image + np.float32(0.3) * typical(image)
        step = scale / (_DUAL_GAIN * xp.maximum(reach, np.float32(0.05) * reach.max()))
        self._step = (1 - _PENALTY_SHARE) * step * self._inside
        shared = 8 if len(image) > 1 else 4
        self._dual_step = _PENALTY_SHARE / (1 - _PENALTY_SHARE) / shared / _at_corners(xp, step)

        views = [xp.maximum(subset.projector.forward(image), 0) for subset in subsets]
        floor = np.float32(0.1) * typical(views[0])
        self._steps, variance = [], xp.zeros_like(image)
        for (projector, _, weight, background), view in zip(subsets, views, strict=True):
            lengths = projector.forward(scale)
            size = _DUAL_GAIN / xp.maximum(lengths, np.float32(1e-3) * lengths.max())
            self._steps.append((size * weight, size * background))
            variance += projector.adjoint(weight * weight / (weight * (view + floor) + background))
        variance *= np.float32(observed.event_weight / (self.canvas.pixel * observed.mesh.shape[-1]))
        usual = (variance * image).sum() / image.sum()
        self.noise = _at_corners(xp, xp.sqrt(xp.where(self._inside, xp.maximum(variance, 0.01 * usual), usual)))


def typical(values: Array) -> Array:
    """The mean of non-negative values, each weighted by itself: their level where they are not empty. Never 0."""
    top = values.max() + np.float32(1e-30)
    return top * ((values / top) ** 2).sum() / ((values / top).sum() + np.float32(1e-30)) + np.float32(1e-30)


def _split(backend: Backend, observed: Observed, canvas: Canvas) -> list[_Subset]:
    """Interleaved subsets. Views that a symmetry of the square maps to each other stay together, which is fastest."""
    angles, bins = observed.mesh.shape[-2:]
    theta = canvas.theta(angles)
    family = np.unique(abs((theta + np.pi / 4) % (np.pi / 2) - np.pi / 4).round(9), return_inverse=True)[1]
    count = int(np.clip(family.max() // 3, 1, _SUBSETS))
    floor = _FLOOR * observed.total / float(observed.sensitivity.sum(dtype=np.float64)) * (observed.sensitivity + 1e-12)
    background = floor if observed.background is None else floor + observed.background
    fields = [field.reshape(-1, angles, bins) for field in (observed.counts, observed.sensitivity / angles, background)]
    subsets = []
    for rows in (np.flatnonzero(family % count == k) for k in range(count)):
        parts = (backend.xp.take(field, backend.to_device(rows), axis=1) for field in fields)
        subsets.append(_Subset(canvas.projector(backend, theta[rows], bins), *parts))
    return subsets


def _at_corners(xp: Array, values: Array) -> Array:
    padded = xp.pad(values, ((0, 0), (1, 1), (1, 1)), mode="edge")
    return (padded[:, 1:, 1:] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, :-1, :-1]) / 4
