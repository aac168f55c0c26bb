"""The linear step without an FFT, for meshes of two or three axes whose last but one wraps.

Along the last axis, the even and the odd modes each take one matrix product of half the size; the first of three axes
takes a full one. What remains along the wrapping axis is a cyclic five-point system, which two recursive filters solve.
Under a flip it is periodic for even modes and antiperiodic for odd ones.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rdsrebin._backends.array import linear
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.stages import Stage, run, spans_of_rows
from rdsrebin._backends.mesh import Axis
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array

_LONGEST_AXIS = 4096
"""Beyond this a fast transform beats the matrix product."""
_CHEAP_AXIS = 1536
"""The matrix of a longer axis only repays its making if the mesh has many rows."""


def linear_step(backend: Backend, problem: Problem) -> linear.LinearStep:
    mesh = problem.knots
    suits = mesh.ndim in (2, 3) and mesh.axes[-2].boundary != "constant" and mesh.shape[-2] >= 2
    longest = min(max(_CHEAP_AXIS, math.isqrt(8 * mesh.size)), _LONGEST_AXIS)
    if suits and problem.nodes_are_knots and max(mesh.shape[-1], *mesh.shape[:-2], 0) <= longest:
        return CyclicStep(backend, problem)
    return linear.LinearStep(backend, problem)


class CyclicStep(linear.LinearStep):
    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.backend = backend
        *outer, self._wrapping, last = problem.knots.axes
        basis, angles = _halved_basis(last)
        outer_basis, outer_angles = _basis(outer[0]) if outer else (np.ones((1, 1), np.float32), None)
        frequencies = [np.array([0, np.pi / 2, np.pi]), angles.ravel()]
        self._symbol = linear.Symbol(backend, problem, [outer_angles, *frequencies] if outer else frequencies)

        planes, half = len(outer_basis), basis.shape[1]
        self.right, self.solution = (np.empty(problem.knots.shape, np.float32) for _ in range(2))
        self._filters = np.empty((2 * planes, 8, half))
        halves, modes = (np.empty((2, planes * self._wrapping.size, half), np.float32) for _ in range(2))
        right, solution = self.right.reshape(-1, last.size), self.solution.reshape(-1, last.size)

        def product(left: Array, right: Array, out: Array) -> Callable[[], Any]:
            return partial(np.matmul, left, right, out=out)

        def across_planes(matrix: Array, source: Array, out: Array) -> list[Stage]:
            source, out = source.reshape(2, planes, -1), out.reshape(2, planes, -1)
            spans = spans_of_rows(backend, source.shape[2], 2 * planes)
            return [[[product(matrix, source[..., a:b], out[..., a:b])] for a, b in spans]] if outer else []

        rows, inverse = spans_of_rows(backend, *right.shape), np.ascontiguousarray(basis.transpose(0, 2, 1))
        filtered = (halves if outer else modes).reshape(2 * planes, -1, half)
        self.stages: list[Stage] = [
            [
                [native.bind("linear.split", right, halves, a, b), product(halves[:, a:b], basis, modes[:, a:b])]
                for a, b in rows
            ],
            *across_planes(np.ascontiguousarray(outer_basis.T), modes, halves),
            [
                [native.bind("linear.solve_cyclic", filtered, self._filters, np.empty((2, half)), a, b)]
                for a, b in spans_of_rows(backend, len(filtered), filtered[0].size)
            ],
            *across_planes(outer_basis, halves, modes),
            [
                [product(modes[:, a:b], inverse, halves[:, a:b]), native.bind("linear.merge", halves, solution, a, b)]
                for a, b in rows
            ],
        ]

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        samples = self._symbol(penalty, rho_data, rho_hessian).reshape(-1, 3, 2, self._filters.shape[2])
        samples = np.ascontiguousarray(samples.transpose(2, 0, 1, 3)).reshape(len(self._filters), 3, -1)
        native.call("linear.factorise", samples, self._filters, self._wrapping.size, self._wrapping.boundary == "flip")

    def __call__(self, right: Array) -> Array:
        if right is not self.right:
            self.right[...] = right
        run(self.backend, self.stages)
        return self.solution


@lru_cache(maxsize=8)
def _basis(axis: Axis) -> tuple[Array, Array]:
    """Orthonormal modes in columns, even and odd in turn, and their frequencies."""
    mode = np.arange(axis.size)
    halves = mode if axis.boundary == "constant" else mode + mode % 2
    # Sampled from one table of a cosine, in steps of π / (2 size); an odd periodic mode is a quarter turn late.
    steps = np.outer(2 * mode + 1, halves) - (0 if axis.boundary == "constant" else axis.size * (mode % 2))
    modes = np.cos(np.arange(4 * axis.size) * (np.pi / 2 / axis.size)).astype(np.float32)[steps % (4 * axis.size)]
    modes *= np.sqrt(np.where(halves % axis.size, 2, 1) / axis.size).astype(np.float32)
    return modes, np.pi * halves / axis.size


@lru_cache(maxsize=8)
def _halved_basis(axis: Axis) -> tuple[Array, Array]:
    """(2, half, half) matrices and (2, half) frequencies: the even and the odd modes on the axis's first half."""
    modes, angles = _basis(axis)
    half = (axis.size + 1) // 2
    basis, frequencies = np.zeros((2, half, half), np.float32), np.zeros((2, half))
    for parity in range(2):
        count = len(angles[parity::2])
        basis[parity, :, :count], frequencies[parity, :count] = modes[:half, parity::2], angles[parity::2]
    return basis, frequencies
