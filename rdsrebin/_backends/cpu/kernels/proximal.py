"""The per-knot work of `array/spline_fit.py`, with the fields and tables of `hessian.py`.

`numbers` holds the step, the dual step, λ and the momentum.
"""

from rdsrebin._backends.cpu.kernels.hessian import adjoint_row, clip_row, gather_row
from rdsrebin._backends.cpu.kernels.support import kernel
from rdsrebin._types import Array


@kernel
def primal(
    target: Array, q: Array, c: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """c = target − step · Hᵀq."""
    for i in range(start, stop):
        out, aim = c[i], target[i]
        adjoint_row(q, i, (index, factor, along, scales, wraps), -numbers[0], lines, out)
        for j in range(len(out)):
            out[j] += aim[j]


@kernel
def ascend(
    c: Array, q: Array, ahead: Array, numbers: Array,
    index: Array, factor: Array, along: Array, scales: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """q = the projection of ahead + dual step · H c, and ahead = q carried on by the momentum."""
    dual_step, lam, momentum, line = numbers[1], numbers[2], numbers[3], lines[0]
    for i in range(start, stop):
        for k in range(len(q)):
            left, centre, right = gather_row(c, i, k, (index, factor, along, scales, wraps), dual_step, line)
            row = ahead[k, i]
            for j in range(len(row)):
                row[j] += left * line[j] + centre * line[j + 1] + right * line[j + 2]
        clip_row(ahead, i, lam)
        for k in range(len(q)):
            row, q_row = ahead[k, i], q[k, i]
            for j in range(len(row)):
                q_row[j], row[j] = row[j], row[j] + momentum * (row[j] - q_row[j])
