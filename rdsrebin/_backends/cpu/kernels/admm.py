"""The per-knot work of `array/spline_fit.py`, a row at a time so that intermediate values stay in the first cache.

Fields and tables are as in `hessian.py`. `numbers` holds ρ_data, ρ_hessian, λ and the relaxation.
"""

from rdsrebin._backends.cpu.kernels.hessian import adjoint_row, clip_row, gather_row
from rdsrebin._backends.cpu.kernels.support import clip, exp, f32, kernel, larger, rough_log, smaller
from rdsrebin._types import Array


@kernel
def right_side(
    z: Array, p: Array, m: Array, right: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """right = ρ_data z − p + Hᵀ m."""
    rho = numbers[0]
    for i in range(start, stop):
        out, z_row, p_row = right[i], z[i], p[i]
        adjoint_row(m, i, (index, factor, along, scales, wraps), f32(1), lines, out)
        for j in range(len(out)):
            out[j] += rho * z_row[j] - p_row[j]


@kernel
def update(
    c: Array, z: Array, p: Array, q: Array, m: Array, counts: Array, weight: Array, background: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Both proximal steps and both multipliers."""
    rho_data, rho_hessian, lam, relax = numbers[0], numbers[1], numbers[2], numbers[3]
    line = lines[0]
    for i in range(start, stop):
        _data_step(c[i], z[i], p[i], counts[i], weight[i], background, i, rho_data, relax)
        for k in range(len(q)):
            left, centre, right = gather_row(c, i, k, (index, factor, along, scales, wraps), relax * rho_hessian, line)
            q_row, m_row = q[k, i], m[k, i]
            for j in range(len(q_row)):
                curvature = left * line[j] + centre * line[j + 1] + right * line[j + 2]
                q_row[j] = m_row[j] = curvature + (f32(1) - relax) * m_row[j] + (f32(2) - relax) * q_row[j]
        clip_row(q, i, lam)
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
