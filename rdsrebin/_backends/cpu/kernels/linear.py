"""The parts of `cpu/linear.py` that are not matrix products."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import kernel, larger, sqrt
from rdsrebin._types import Array


@kernel
def split(field: Array, halves: Array, start: int, stop: int) -> None:
    """Fold each row about its centre into an even and an odd half."""
    size = field.shape[1]
    for i in range(start, stop):
        row, even, odd = field[i], halves[0, i], halves[1, i]
        for j in range(size // 2):
            far = row[np.uint64(size - 1 - j)]
            even[j], odd[j] = row[j] + far, row[j] - far
        if size % 2:
            even[size // 2], odd[size // 2] = row[size // 2], 0


@kernel
def merge(halves: Array, field: Array, start: int, stop: int) -> None:
    """The adjoint of `split`."""
    size = field.shape[1]
    for i in range(start, stop):
        row, even, odd = field[i], halves[0, i], halves[1, i]
        for j in range((size + 1) // 2):
            row[j] = even[j] + odd[j]
        for j in range(size // 2):
            row[np.uint64(size - 1 - j)] = even[j] - odd[j]


@kernel
def factorise(samples: Array, filters: Array, length: int, flips: int) -> None:
    """Write each five-point symbol, sampled at 0, π/2 and π, as a stable second-order filter times its reverse.

    A filter is `y[n] = gain x[n] + a y[n−1] + b y[n−2]`, stored as (gain, a, b), followed by the 2 × 2 matrix that
    turns the state after one lap from rest into the state that a lap leaves unchanged. `filters[:, 7, 0]`
    says after how many rows all filters of a plane have forgotten their input.
    """
    for plane in range(samples.shape[0]):
        sign = -1.0 if flips and 2 * plane >= samples.shape[0] else 1.0
        slowest = 0.0
        for j in range(samples.shape[2]):
            at_zero, at_quarter, at_half = samples[plane, 0, j], samples[plane, 1, j], samples[plane, 2, j]
            outer_tap = (at_zero + at_half - 2 * at_quarter) / 8
            ends = (sqrt(at_zero) + sqrt(at_half)) / 2
            gain = 2 / (ends + sqrt(larger(ends * ends - 4 * outer_tap, 0.0)))
            a, b = gain * (sqrt(at_half) - sqrt(at_zero)) / 2, -outer_tap * gain * gain
            lap = _matrix_power((a, b, 1.0, 0.0), length)
            p, q, r, s = sign - lap[0], -lap[1], -lap[2], sign - lap[3]
            scale = 1 / (p * s - q * r)
            for k, value in enumerate((gain, a, b, s * scale, -q * scale, -r * scale, p * scale)):
                filters[plane, k, j] = value
            slowest = larger(slowest, abs(a) / 2 + sqrt(a * a / 4 + b) if a * a / 4 + b > 0 else sqrt(-b))
        filters[plane, 7, 0] = 4 + 20 / larger(1 - slowest, 1e-9)


@kernel
def _matrix_power(matrix: Array, exponent: int) -> Array:
    result = (1.0, 0.0, 0.0, 1.0)
    while exponent and abs(matrix[0]) + abs(matrix[1]) + abs(matrix[2]) + abs(matrix[3]) > 1e-60:
        if exponent & 1:
            result = _times(result, matrix)
        matrix, exponent = _times(matrix, matrix), exponent >> 1
    return (0.0, 0.0, 0.0, 0.0) if exponent else result


@kernel
def _times(m: Array, n: Array) -> Array:
    return m[0] * n[0] + m[1] * n[2], m[0] * n[1] + m[1] * n[3], m[2] * n[0] + m[3] * n[2], m[2] * n[1] + m[3] * n[3]


@kernel
def solve_cyclic(planes: Array, filters: Array, state: Array, start: int, stop: int) -> None:
    """Filter down and then up each column, in place. A first lap finds the state with which the second closes."""
    rows, columns = planes.shape[1], planes.shape[2]
    last, before = state[0], state[1]
    for plane in range(start, stop):
        gain, a, b = filters[plane, 0], filters[plane, 1], filters[plane, 2]
        for upwards in range(2):
            for j in range(columns):
                last[j] = before[j] = 0
            for i in range(rows - min(int(filters[plane, 7, 0]), rows), rows):
                row = planes[plane, rows - 1 - i if upwards else i]
                for j in range(columns):
                    last[j], before[j] = gain[j] * row[j] + a[j] * last[j] + b[j] * before[j], last[j]
            for j in range(columns):
                last[j], before[j] = (
                    filters[plane, 3, j] * last[j] + filters[plane, 4, j] * before[j],
                    filters[plane, 5, j] * last[j] + filters[plane, 6, j] * before[j],
                )
            for i in range(rows):
                row = planes[plane, rows - 1 - i if upwards else i]
                for j in range(columns):
                    value = gain[j] * row[j] + a[j] * last[j] + b[j] * before[j]
                    last[j], before[j], row[j] = value, last[j], value
