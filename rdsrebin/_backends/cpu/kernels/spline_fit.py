"""Kernels of `cpu/spline_fit.py`. They take a row of knots at a time, so that its values stay in the first cache.

A field is (rows, size), and a field of matrices (components, rows, size); all are float32. `stencil` is (index, factor,
along, scales, wraps): the first two list the rows that each component of the Hessian combines, `along` says how often
it then differentiates along the row, and `wraps` whether the row is periodic. `lines` is scratch with a ghost cell at
each end. `planes` is None on two axes, which spares the compiler the 3 × 3 matrices.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import clip, exp, f32, kernel, larger, rough_log, smaller, sqrt
from rdsrebin._types import Array

_TINY = f32(1e-18)


@kernel
def right_side(
    z: Array, p: Array, m: Array, right: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """right = ρ_data z − p + Hᵀ m. `numbers` holds ρ_data, ρ_hessian, λ and the relaxation."""
    rho = numbers[0]
    for i in range(start, stop):
        out, z_row, p_row = right[i], z[i], p[i]
        _adjoint_row(m, i, (index, factor, along, scales, wraps), f32(1), lines, out)
        for j in range(len(out)):
            out[j] += rho * z_row[j] - p_row[j]


@kernel
def update(
    c: Array, z: Array, p: Array, q: Array, m: Array, counts: Array, weight: Array, background: Array, numbers: Array,
    planes: int | None,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Both proximal steps of ADMM and both multipliers, with the `numbers` of `right_side`."""
    rho_data, rho_hessian, lam, relax = numbers[0], numbers[1], numbers[2], numbers[3]
    line = lines[0]
    for i in range(start, stop):
        _data_step(c[i], z[i], p[i], counts[i], weight[i], background, i, rho_data, relax)
        for k in range(len(q)):
            left, centre, right = _gather_row(c, i, k, (index, factor, along, scales, wraps), relax * rho_hessian, line)
            q_row, m_row = q[k, i], m[k, i]
            for j in range(len(q_row)):
                curvature = left * line[j] + centre * line[j + 1] + right * line[j + 2]
                q_row[j] = m_row[j] = curvature + (f32(1) - relax) * m_row[j] + (f32(2) - relax) * q_row[j]
        _clip_row(q, i, lam, planes)
        for k in range(len(q)):
            q_row, m_row = q[k, i], m[k, i]
            for j in range(len(q_row)):
                m_row[j] -= f32(2) * q_row[j]


@kernel
def _data_step(
    c: Array, z: Array, p: Array, counts: Array, weight: Array, background: Array, row: int, rho: f32, relax: f32
) -> None:
    if len(background):
        extra = background[row]
        for j in range(len(z)):
            mean = weight[j] * exp(clip(z[j], f32(40)))
            z[j], p[j] = _newton(
                c[j], z[j], p[j], counts[j] * (mean / (mean + extra[j] + f32(1e-30))), mean, rho, relax
            )
    else:
        for j in range(len(z)):
            z[j], p[j] = _newton(c[j], z[j], p[j], counts[j], weight[j] * exp(clip(z[j], f32(40))), rho, relax)


@kernel
def _newton(c: f32, z: f32, p: f32, counts: f32, mean: f32, rho: f32, relax: f32) -> tuple[f32, f32]:
    pull = rho * relax * (c - z) + p
    lack = counts - mean + pull
    step = smaller(lack / (mean + rho), larger(rough_log(mean + abs(lack)) - rough_log(mean), f32(1)))
    return z + step, pull - rho * step


@kernel
def primal(
    target: Array, q: Array, c: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """c = target − step · Hᵀq. `numbers` holds the step, the dual step, λ and the momentum."""
    for i in range(start, stop):
        out, aim = c[i], target[i]
        _adjoint_row(q, i, (index, factor, along, scales, wraps), -numbers[0], lines, out)
        for j in range(len(out)):
            out[j] += aim[j]


@kernel
def ascend(
    c: Array, q: Array, ahead: Array, numbers: Array, planes: int | None,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """q = the projection of ahead + dual step · H c, and ahead = q carried on by the momentum."""
    dual_step, lam, momentum, line = numbers[1], numbers[2], numbers[3], lines[0]
    for i in range(start, stop):
        for k in range(len(q)):
            left, centre, right = _gather_row(c, i, k, (index, factor, along, scales, wraps), dual_step, line)
            row = ahead[k, i]
            for j in range(len(row)):
                row[j] += left * line[j] + centre * line[j + 1] + right * line[j + 2]
        _clip_row(ahead, i, lam, planes)
        for k in range(len(q)):
            row, q_row = ahead[k, i], q[k, i]
            for j in range(len(row)):
                q_row[j], row[j] = row[j], row[j] + momentum * (row[j] - q_row[j])


@kernel
def squared_error(spline: Array, shift: float, quadratic: Array, linear: Array) -> np.float64:
    total = np.float64(0)
    for i in range(len(spline)):
        f = _density(spline[i] + f32(shift))
        total += f * (quadratic[i] * f - 2 * np.float64(linear[i]))
    return total


@kernel
def distance(spline: Array, earlier: Array, importance: Array) -> np.float64:
    change, size = np.float64(0), np.float64(1e-300)
    for i in range(len(spline)):
        now, then = importance[i] * _density(spline[i]), importance[i] * _density(earlier[i])
        change += (now - then) * (now - then)
        size += now * now
    return sqrt(change / size)


@kernel
def _density(spline: f32) -> np.float64:
    return np.float64(exp(clip(spline, f32(40))))


@kernel
def _adjoint_row(matrices: Array, row: int, stencil: Array, scale: f32, lines: Array, out: Array) -> None:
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
def _gather_row(
    field: Array, row: int, component: int, stencil: Array, scale: f32, line: Array
) -> tuple[f32, f32, f32]:
    """Fill `line` so that the three taps that are returned turn it into scale · (H field)[component, row]."""
    index, factor, along, scales, wraps = stencil
    _add_rows(line, field, index[component, row], factor[component, row], scale * scales[component], np.int64(0))
    _fill_ghosts(line, wraps, f32(1))
    if along[component] == 1:
        return f32(-0.5), f32(0), f32(0.5)
    return (f32(1), f32(-2), f32(1)) if along[component] else (f32(0), f32(1), f32(0))


@kernel
def _clip_row(matrices: Array, row: int, bound: f32, planes: int | None) -> None:
    """Clip the eigenvalues of a row of 2 × 2 or 3 × 3 matrices, in place."""
    m = matrices
    if planes is None:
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
