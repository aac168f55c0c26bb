"""The Hessian, its adjoint and the clipping of its eigenvalues, for one row of knots at a time.

A field is (rows, size), and a field of matrices (components, rows, size). `stencil` is (index, factor, along, scales,
wraps): the first two list the rows that each component combines, `along` says how often it then differentiates along
the row, and `wraps` whether the row is periodic. `lines` is scratch with a ghost cell at each end.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import clip, f32, kernel, larger, smaller, sqrt
from rdsrebin._types import Array

_TINY = f32(1e-18)


@kernel
def adjoint_row(matrices: Array, row: int, stencil: Array, scale: f32, lines: Array, out: Array) -> None:
    """out = scale · (Hᵀ matrices)[row]."""
    index, factor, along, scales, wraps = stencil
    started = 0
    for k in range(len(along)):
        _add_rows(
            lines[along[k]], matrices[k], index[k, row], factor[k, row], scale * scales[k], started >> along[k] & 1
        )
        started |= 1 << along[k]
    plain, once, twice = lines[0], lines[1], lines[2]
    _fill_ghosts(once, wraps, f32(-1))
    _fill_ghosts(twice, wraps, f32(1))
    for j in range(len(out)):
        out[j] = plain[j + 1] + f32(0.5) * (once[j] - once[j + 2]) + twice[j] + twice[j + 2] - f32(2) * twice[j + 1]


@kernel
def gather_row(field: Array, row: int, component: int, stencil: Array, scale: f32, line: Array) -> tuple[f32, f32, f32]:
    """Fill `line` so that the three taps that are returned turn it into scale · (H field)[component, row]."""
    index, factor, along, scales, wraps = stencil
    _add_rows(line, field, index[component, row], factor[component, row], scale * scales[component], 0)
    _fill_ghosts(line, wraps, f32(1))
    if along[component] == 1:
        return f32(-0.5), f32(0), f32(0.5)
    return (f32(1), f32(-2), f32(1)) if along[component] else (f32(0), f32(1), f32(0))


@kernel
def clip_row(matrices: Array, row: int, bound: f32) -> None:
    """Clip the eigenvalues of a row of 2 × 2 or 3 × 3 matrices, in place."""
    m = matrices
    if len(m) == 3:
        _clip_2x2(m[0, row], m[1, row], m[2, row], bound)
    else:
        _clip_3x3(m[0, row], m[1, row], m[2, row], m[3, row], m[4, row], m[5, row], bound)


@kernel
def _add_rows(line: Array, field: Array, index: Array, factor: Array, scale: f32, started: int) -> None:
    """Sum rows of `field` into the inside of `line`, on top of what it holds if `started`."""
    rows, size = field.shape
    for tap in range(len(index)):
        share, keep = scale * factor[tap], f32(1 if started or tap else 0)
        if share == 0 and keep:
            continue
        if index[tap] < rows:
            row = field[index[tap]]
            for j in range(size):
                line[j + 1] = keep * line[j + 1] + share * row[j]
        else:
            row = field[index[tap] - rows]
            for j in range(size):
                line[j + 1] = keep * line[j + 1] + share * row[np.uint64(size - 1 - j)]


@kernel
def _fill_ghosts(line: Array, wraps: int, mirror_sign: f32) -> None:
    first, last = line[1], line[len(line) - 2]
    line[0], line[len(line) - 1] = (last, first) if wraps else (mirror_sign * first, mirror_sign * last)


@kernel
def _slope(rise: f32, run: f32) -> f32:
    return smaller(larger((rise + _TINY) / larger(run, _TINY), f32(0)), f32(1))


@kernel
def _clip_2x2(xx: Array, xy: Array, yy: Array, bound: f32) -> None:
    for j in range(len(xx)):
        mean, half = f32(0.5) * (xx[j] + yy[j]), f32(0.5) * (xx[j] - yy[j])
        spread = sqrt(half * half + xy[j] * xy[j])
        low, high = clip(mean - spread, bound), clip(mean + spread, bound)
        mean, slope = f32(0.5) * (high + low), _slope(high - low, f32(2) * spread)
        xx[j], xy[j], yy[j] = mean + slope * half, slope * xy[j], mean - slope * half


@kernel
def _clip_3x3(xx: Array, xy: Array, xz: Array, yy: Array, yz: Array, zz: Array, bound: f32) -> None:
    """`_map_3x3` of `array/schatten.py`, with the outlying eigenvalue from Newton's method in place of cosines."""
    for j in range(len(xx)):
        mean = (xx[j] + yy[j] + zz[j]) * f32(1 / 3)
        a, b, c, d, e, f = xx[j] - mean, xy[j], xz[j], yy[j] - mean, yz[j], zz[j] - mean
        size = sqrt((a * a + d * d + f * f + f32(2) * (b * b + c * c + e * e)) * f32(1 / 6)) + _TINY
        unit = f32(1) / size
        a, b, c, d, e, f = a * unit, b * unit, c * unit, d * unit, e * unit, f * unit
        determinant = clip(a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d), f32(2))
        cubic = abs(determinant)  # x³ − 3x = cubic has its largest root in [√3, 2]
        far = f32(1.7323) + cubic * (f32(0.1607) - f32(0.01352) * cubic)
        far -= (far * (far * far - f32(3)) - cubic) / (f32(3) * (far * far - f32(1)))
        gap = sqrt(larger(f32(3) - f32(0.75) * far * far, f32(0)))
        high, low = (far, f32(-0.5) * far - gap) if determinant > 0 else (f32(0.5) * far + gap, -far)
        middle = -high - low
        new_low, new_middle = clip(mean + size * low, bound), clip(mean + size * middle, bound)
        first = size * _slope(new_middle - new_low, size * (middle - low))
        second = size * _slope(clip(mean + size * high, bound) - new_middle, size * (high - middle))
        square = (second - first) / (high - low)
        linear, constant = first + square * high, new_low - first * low + square * low * middle
        xx[j] = constant + linear * a + square * (a * a + b * b + c * c)
        xy[j] = linear * b + square * (a * b + b * d + c * e)
        xz[j] = linear * c + square * (a * c + b * e + c * f)
        yy[j] = constant + linear * d + square * (b * b + d * d + e * e)
        yz[j] = linear * e + square * (b * c + d * e + e * f)
        zz[j] = constant + linear * f + square * (c * c + e * e + f * f)
