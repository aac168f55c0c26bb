"""Projection of symmetric matrices on the ball that is dual to a Schatten norm.

By Moreau's identity, the proximal step of `radius · ‖·‖` is the matrix less this projection.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import components, multiplicity, orders
from rdsrebin._types import Array

Shrink: TypeAlias = Callable[[list[Array]], list[Array]]
_TINY = 1e-18


def project(backend: Backend, matrices: Array, radius: float, schatten: float) -> Array:
    """Project (components, ...) matrices on the dual ball: spectral for p = 1, Frobenius for 2, nuclear for ∞."""
    xp, ndim = backend.xp, math.isqrt(2 * len(matrices))
    if schatten == 2 or ndim == 1:
        norm = xp.sqrt(sum(multiplicity(order) * matrices[k] ** 2 for k, order in enumerate(orders(ndim))))
        return matrices * (radius / xp.maximum(norm, radius))

    def shrink(values: list[Array]) -> list[Array]:
        return [xp.clip(value, -radius, radius) for value in values] if schatten == 1 else _l1_ball(xp, values, radius)

    return {2: _map_2x2, 3: _map_3x3}.get(ndim, _map_any)(xp, matrices, shrink)


def _l1_ball(xp: Any, values: list[Array], radius: float) -> list[Array]:
    """Soft thresholding, at the level that leaves a sum of magnitudes of at most `radius`."""
    sizes = xp.sort(xp.abs(xp.stack(values)), axis=0)
    level = total = xp.zeros_like(values[0])
    for count in range(1, len(values) + 1):
        total = total + sizes[-count]
        level = xp.maximum(level, (total - radius) / count)
    return [value - xp.clip(value, -level, level) for value in values]


def _map_2x2(xp: Any, matrices: Array, shrink: Shrink) -> Array:
    """The matrices with `shrink` applied to their eigenvalues."""
    mean, half = (matrices[0] + matrices[2]) / 2, (matrices[0] - matrices[2]) / 2
    spread = xp.hypot(half, matrices[1])
    low, high = shrink([mean - spread, mean + spread])
    mean, slope = (high + low) / 2, _slope(xp, high - low, 2 * spread)
    return xp.stack([mean + slope * half, slope * matrices[1], mean - slope * half])


def _map_3x3(xp: Any, matrices: Array, shrink: Shrink) -> Array:
    """As Newton's interpolating polynomial of the matrix, through its eigenvalues. That needs no eigenvectors."""
    mean = (matrices[0] + matrices[3] + matrices[5]) / 3
    a, b, c, d, e, f = matrices[0] - mean, matrices[1], matrices[2], matrices[3] - mean, matrices[4], matrices[5] - mean
    size = xp.sqrt((a * a + d * d + f * f + 2 * (b * b + c * c + e * e)) / 6) + _TINY
    a, b, c, d, e, f = (entry / size for entry in (a, b, c, d, e, f))
    determinant = a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d)
    angle = xp.arccos(xp.clip(determinant / 2, -1, 1)) / 3
    high, low = 2 * xp.cos(angle), 2 * xp.cos(angle + 2 * math.pi / 3)
    middle = -high - low
    new = shrink([mean + size * value for value in (low, middle, high)])
    first = size * _slope(xp, new[1] - new[0], size * (middle - low))
    square = (size * _slope(xp, new[2] - new[1], size * (high - middle)) - first) / (high - low)
    linear, constant = first + square * high, new[0] - first * low + square * low * middle
    return xp.stack(
        [
            constant + linear * a + square * (a * a + b * b + c * c),
            linear * b + square * (a * b + b * d + c * e),
            linear * c + square * (a * c + b * e + c * f),
            constant + linear * d + square * (b * b + d * d + e * e),
            linear * e + square * (b * c + d * e + e * f),
            constant + linear * f + square * (c * c + e * e + f * f),
        ]
    )


def _map_any(xp: Any, matrices: Array, shrink: Shrink) -> Array:
    ndim = math.isqrt(2 * len(matrices))
    full = xp.empty((*matrices.shape[1:], ndim, ndim), matrices.dtype)
    for k, (i, j) in enumerate(components(ndim)):
        full[..., i, j] = full[..., j, i] = matrices[k]
    values, vectors = xp.linalg.eigh(full)
    scaled = vectors * xp.stack(shrink([values[..., k] for k in range(ndim)]), axis=-1)[..., None, :]
    return xp.stack([(scaled[..., i, :] * vectors[..., j, :]).sum(axis=-1) for i, j in components(ndim)])


def _slope(xp: Any, rise: Array, run: Array) -> Array:
    """A divided difference of a projection, which lies in [0, 1] however close the eigenvalues are."""
    return xp.clip((rise + _TINY) / xp.maximum(run, _TINY), 0, 1)
