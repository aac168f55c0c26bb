"""The per-knot work of `array/admm.py`, a row at a time so that intermediate values stay in the first cache.

Fields are (rows, size) and matrix fields (components, rows, size). `index` and `factor` list the rows that each
component of the Hessian combines, and `along` says how often it then differentiates along the row. `numbers` holds
ρ_data, ρ_hessian, λ, the relaxation, and the scale of each component. `lines` is scratch with a ghost cell at each end.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import exp, f32, kernel, larger, rough_log, smaller, sqrt
from rdsrebin._types import Array

_TINY = f32(1e-18)


@kernel
def right_side(
    z: Array, p: Array, m: Array, right: Array, index: Array, factor: Array,
    along: Array, numbers: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """right = ρ_data z − p + Hᵀ m."""
    size, rho = z.shape[1], numbers[0]
    plain, once, twice = lines[0], lines[1], lines[2]
    for i in range(start, stop):
        started = 0
        for k in range(len(along)):
            _add_rows(lines[along[k]], m[k], index[k, i], factor[k, i], numbers[4 + k], started >> along[k] & 1)
            started |= 1 << along[k]
        _fill_ghosts(once, wraps, f32(-1))
        _fill_ghosts(twice, wraps, f32(1))
        out, z_row, p_row = right[i], z[i], p[i]
        for j in range(size):
            derivatives = f32(0.5) * (once[j] - once[j + 2]) + twice[j] + twice[j + 2] - f32(2) * twice[j + 1]
            out[j] = rho * z_row[j] - p_row[j] + plain[j + 1] + derivatives


@kernel
def update(
    c: Array, z: Array, p: Array, q: Array, m: Array, counts: Array, weight: Array, background: Array,
    index: Array, factor: Array, along: Array, numbers: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Both proximal steps and both multipliers."""
    size, lam, relax = z.shape[1], numbers[2], numbers[3]
    line = lines[0]
    for i in range(start, stop):
        _data_step(c[i], z[i], p[i], counts[i], weight[i], background, i, numbers[0], relax)
        for k in range(len(along)):
            _add_rows(line, c, index[k, i], factor[k, i], relax * numbers[1] * numbers[4 + k], 0)
            _fill_ghosts(line, wraps, f32(1))
            left, centre, right = _derivative(along[k])
            q_row, m_row = q[k, i], m[k, i]
            for j in range(size):
                curvature = f32(left) * line[j] + f32(centre) * line[j + 1] + f32(right) * line[j + 2]
                q_row[j] = m_row[j] = curvature + (f32(1) - relax) * (m_row[j] + q_row[j]) + q_row[j]
        if len(along) == 3:
            _clip_2x2(q[0, i], q[1, i], q[2, i], lam)
        else:
            _clip_3x3(q[0, i], q[1, i], q[2, i], q[3, i], q[4, i], q[5, i], lam)
        for k in range(len(along)):
            q_row, m_row = q[k, i], m[k, i]
            for j in range(size):
                m_row[j] -= f32(2) * q_row[j]


@kernel
def _derivative(times: int) -> tuple[float, float, float]:
    return (0.0, 1.0, 0.0) if times == 0 else (-0.5, 0.0, 0.5) if times == 1 else (1.0, -2.0, 1.0)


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
def _data_step(
    c: Array, z: Array, p: Array, counts: Array, weight: Array, background: Array, row: int, rho: f32, relax: f32
) -> None:
    for j in range(len(z)):
        p[j] = relax * c[j] + (f32(1) - relax) * z[j] + p[j] * (f32(1) / rho)  # the target, until the last loop
    for _ in range(2):
        if len(background):
            extra = background[row]
            for j in range(len(z)):
                mean = weight[j] * exp(_clip(z[j], f32(40)))
                z[j] += _newton(counts[j] * (mean / (mean + extra[j] + f32(1e-30))), mean, z[j] - p[j], rho)
        else:
            for j in range(len(z)):
                z[j] += _newton(counts[j], weight[j] * exp(_clip(z[j], f32(40))), z[j] - p[j], rho)
    for j in range(len(z)):
        p[j] = rho * (p[j] - z[j])


@kernel
def _newton(counts: f32, mean: f32, gap: f32, rho: f32) -> f32:
    lack = counts - mean - rho * gap
    return smaller(lack / (mean + rho), larger(rough_log(mean + abs(lack)) - rough_log(mean), f32(1)))


@kernel
def _clip(value: f32, bound: f32) -> f32:
    return smaller(larger(value, -bound), bound)


@kernel
def _slope(rise: f32, run: f32) -> f32:
    return smaller(larger((rise + _TINY) / larger(run, _TINY), f32(0)), f32(1))


@kernel
def _clip_2x2(xx: Array, xy: Array, yy: Array, bound: f32) -> None:
    for j in range(len(xx)):
        mean, half = f32(0.5) * (xx[j] + yy[j]), f32(0.5) * (xx[j] - yy[j])
        spread = sqrt(half * half + xy[j] * xy[j])
        low, high = _clip(mean - spread, bound), _clip(mean + spread, bound)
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
        determinant = _clip(a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d), f32(2))
        cubic = abs(determinant)  # x³ − 3x = cubic has its largest root in [√3, 2]
        far = f32(1.7323) + cubic * (f32(0.1607) - f32(0.01352) * cubic)
        far -= (far * (far * far - f32(3)) - cubic) / (f32(3) * (far * far - f32(1)))
        gap = sqrt(larger(f32(3) - f32(0.75) * far * far, f32(0)))
        high, low = (far, f32(-0.5) * far - gap) if determinant > 0 else (f32(0.5) * far + gap, -far)
        middle = -high - low
        new_low, new_middle = _clip(mean + size * low, bound), _clip(mean + size * middle, bound)
        first = size * _slope(new_middle - new_low, size * (middle - low))
        second = size * _slope(_clip(mean + size * high, bound) - new_middle, size * (high - middle))
        square = (second - first) / (high - low)
        linear, constant = first + square * high, new_low - first * low + square * low * middle
        xx[j] = constant + linear * a + square * (a * a + b * b + c * c)
        xy[j] = linear * b + square * (a * b + b * d + c * e)
        xz[j] = linear * c + square * (a * c + b * e + c * f)
        yy[j] = constant + linear * d + square * (b * b + d * d + e * e)
        yz[j] = linear * e + square * (b * c + d * e + e * f)
        zz[j] = constant + linear * f + square * (c * c + e * e + f * f)
