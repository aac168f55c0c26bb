"""ADMM's linear step: solve (ρ_data BᵀB + ρ_hessian HᵀH) c = right.

The operator is a convolution, so a DCT along "constant" axes and an FFT along the others make it diagonal.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem, multiplicity, orders
from rdsrebin._types import Array


class Symbol:
    """The operator's eigenvalues on a product of frequencies, given in radians for each axis."""

    def __init__(self, backend: Backend, problem: Problem, frequencies: Sequence[Array]) -> None:
        ndim = problem.knots.ndim
        self._gram, self._powers = [], []
        for axis, angles in enumerate(frequencies):
            spread = (-1,) + (1,) * (ndim - 1 - axis)
            # One row of B for each node in a knot's cell; the other rows are shifts of these.
            rows = problem.basis[axis].weight[: problem.basis[axis].outputs // problem.knots.shape[axis]]
            self._gram.append(backend.to_device(np.sum([_power(row, angles) for row in rows], axis=0).reshape(spread)))
            self._powers.append([backend.to_device(_power(taps, angles).reshape(spread)) for taps in problem.filters])

    def __call__(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> Array:
        total: Any = rho_data * math.prod(self._gram)
        for order, factor in zip(orders(len(self._gram)), penalty.factors.tolist(), strict=True):
            power = math.prod(self._powers[axis][times] for axis, times in enumerate(order))
            total = total + rho_hessian * multiplicity(order) * factor**2 * power
        return total


def _power(kernel: Any, angles: Array) -> Array:
    return abs(np.exp(1j * np.outer(angles, np.arange(len(kernel)))) @ np.asarray(kernel)) ** 2


class LinearStep:
    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.backend = backend
        axes = problem.knots.axes
        self._mirrored = [k for k, axis in enumerate(axes) if axis.boundary == "constant"]
        self._wrapped = [k for k, axis in enumerate(axes) if axis.boundary != "constant"]
        self._flips = any(axis.boundary == "flip" for axis in axes)
        frequencies = []
        for k, axis in enumerate(axes):
            period = axis.size if axis.boundary == "periodic" else 2 * axis.size
            modes = axis.size if k in self._mirrored else period // 2 + 1 if k == self._wrapped[-1] else period
            frequencies.append(2 * np.pi * np.arange(modes) / period)
        self._symbol = Symbol(backend, problem, frequencies)

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        self._inverse = (1 / self._symbol(penalty, rho_data, rho_hessian)).astype(np.float32)

    def __call__(self, right: Array) -> Array:
        """The solution. It may be overwritten by the next call."""
        xp, fft = self.backend.xp, self.backend.fft
        # Two turns of a flip are periodic.
        field = xp.concatenate([right, right[..., ::-1]], axis=-2) if self._flips else right
        if self._mirrored:
            field = fft.dctn(field, axes=self._mirrored)
        if self._wrapped:
            lengths = [field.shape[k] for k in self._wrapped]
            field = fft.irfftn(fft.rfftn(field, axes=self._wrapped) * self._inverse, s=lengths, axes=self._wrapped)
        else:
            field = field * self._inverse
        if self._flips:
            field = field[..., : right.shape[-2], :]
        return xp.ascontiguousarray(fft.idctn(field, axes=self._mirrored) if self._mirrored else field)


def linear_step(backend: Backend, problem: Problem) -> LinearStep:
    return LinearStep(backend, problem)
