"""One fold's prediction of the sinogram: its pilot's projection, plus chosen amounts of further terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import interpolation
from rdsrebin._rebin.guided.pilot import Pilot
from rdsrebin._rebin.guided.stacking import NormalEquations
from rdsrebin._recon.direct import direct_projector
from rdsrebin._recon.solver import typical
from rdsrebin._types import Array

_SCORED_NODES = 1 << 19
"""A larger volume is scored on every few slices."""
_PLAIN_FLOOR = 0.03
"""A guide is at least this share of the plain fit, so that the spline has something to correct everywhere."""


class Guide:
    """Built from the training events alone. Arrays are f on their mesh, on the device."""

    def __init__(self, backend: Backend, training: Observed, pilot: Pilot, plain: Array, radius_mm: float) -> None:
        self._backend, self._training, self._pilot, self._plain = backend, training, pilot, plain
        angles, bins = training.mesh.shape[-2:]
        self._projector = direct_projector(backend, pilot.grid, np.arange(angles) * (np.pi / angles), bins, radius_mm)
        self._base = backend.xp.maximum(self._project(pilot.mean), 0).reshape(plain.shape)

    def evidence(self, held_out: Observed) -> NormalEquations:
        every = -(-held_out.mesh.size // _SCORED_NODES) if held_out.mesh.ndim == 3 else 1
        some = slice(every // 2, None, every)
        terms = [(kind, self._project(image[some])) for kind, image in self._pilot.terms(self._backend)]
        terms += [(kind, values[some]) for kind, values in self._terms()]
        background = None if held_out.background is None else held_out.background[some]
        sample = replace(
            held_out, folds=held_out.folds[:, some], sensitivity=held_out.sensitivity[some], background=background
        )
        return NormalEquations.of(self._backend, self._base[some], terms, sample)

    def combined(self, amounts: Array) -> tuple[Array, Array, Array]:
        """With these amounts of the terms: the image (z, x, y), its projection, and the guide."""
        xp, amount = self._backend.xp, iter(amounts.astype(np.float32))
        image = self._pilot.adjusted(self._backend, amount)
        projection = self._project(image).reshape(self._base.shape)
        guide = sum((next(amount) * term for _, term in self._terms()), projection)
        return xp.maximum(image, 0), xp.maximum(projection, 0), xp.maximum(guide, _PLAIN_FLOOR * self._plain)

    def _project(self, images: Array) -> Array:
        return self._projector.forward(images) / np.float32(self._training.mesh.shape[-2])

    def _terms(self) -> Iterator[tuple[str, Array]]:
        """Terms that no image need explain."""
        backend, xp, mesh, base = self._backend, self._backend.xp, self._training.mesh, self._base
        yield "scale", base
        for axis in (-2, -1):
            yield "curvature", Regrid(backend, [(axis, Taps.filter(mesh.axes[axis], (1.0, -2.0, 1.0)))])(base)
        surplus, level = self._plain - base, typical(base)
        yield "plain", surplus
        yield "plain outside", surplus * xp.maximum(1 - base / (np.float32(0.15) * level), 0)
        for by in (4, 12, 32):
            coarse = mesh.resized((*mesh.shape[:-2], *(max(size // by, 2) for size in mesh.shape[-2:])))
            spread = interpolation(backend, coarse, mesh)
            gather, weight = spread.transposed(), self._training.sensitivity
            seen = gather(weight)
            yield "plain smoothed", spread(gather(weight * surplus) / (seen + np.float32(1e-3) * seen.max()))
