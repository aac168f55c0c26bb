"""Convolution with a Gaussian, on a mesh with boundaries."""

import math

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array

_REACH = 4.5
"""In standard deviations."""
_LEAST_SUPPORT = 1e-4
"""Of the largest value. Below it, a blurred field is the rounding of its transform."""


class Blur:
    """Convolves float32 fields with a Gaussian of unit sum. Axes wrap as the mesh says; beyond the others lies 0."""

    def __init__(self, backend: Backend, mesh: Mesh, covariance: Array) -> None:
        """`covariance` is (d, d), in cells², and may be singular."""
        from scipy.fft import next_fast_len

        xp, self._fft = backend.xp, backend.fft
        covariance = covariance + 0.01 * np.eye(mesh.ndim)
        reaches = [
            min(math.ceil(_REACH * math.sqrt(variance)), (1 if axis.boundary == "constant" else 2) * axis.size)
            for axis, variance in zip(mesh.axes, np.diag(covariance), strict=True)
        ]
        # The zeros beyond one end of a "constant" axis serve the other end too, since the transform wraps.
        self._shape = tuple(
            next_fast_len(axis.size + (1 if axis.boundary == "constant" else 2) * reach, real=True)
            for axis, reach in zip(mesh.axes, reaches, strict=True)
        )
        self._padded = Regrid(backend, enumerate(map(_padding, mesh.axes, reaches, self._shape), -mesh.ndim))
        self._inside = tuple(slice(size) for size in mesh.shape)

        lags = [backend.to_device(np.arange(-reach, reach + 1)) for reach in reaches]
        lag, precision = xp.meshgrid(*lags, indexing="ij", sparse=True), np.linalg.inv(covariance).tolist()
        kernel = xp.exp(-sum(a * b * precision[i][j] for i, a in enumerate(lag) for j, b in enumerate(lag)) / 2)
        centred = xp.zeros(self._shape, np.float32)
        xp.add.at(centred, tuple(a % n for a, n in zip(lag, self._shape, strict=True)), kernel / kernel.sum())
        self._transfer = self._fft.rfftn(centred).real

    def __call__(self, field: Array) -> Array:
        return self._fft.irfftn(self._fft.rfftn(self._padded(field)) * self._transfer, s=self._shape)[self._inside]


def ratio(backend: Backend, events: Array, support: Array) -> Array:
    """One blurred field over another: never negative, and fading to 0 where the second gives out."""
    xp = backend.xp
    return xp.maximum(events, 0) / xp.maximum(support, np.float32(_LEAST_SUPPORT) * support.max())


def _padding(axis: Axis, reach: int, length: int) -> Taps:
    """To `length` points: the axis, what follows it, and last what comes before it."""
    index = np.arange(length)[:, None]
    if axis.boundary == "constant":
        return Taps.on(axis, index, (index < axis.size).astype(float))
    return Taps.on(axis, np.where(index < length - reach, index, index - length), np.ones(1))
