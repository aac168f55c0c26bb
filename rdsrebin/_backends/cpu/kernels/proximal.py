"""The per-knot work of `array/proximal.py`, with the fields and tables of `kernels/admm.py`.

`numbers` holds the step, the dual step, λ, the momentum, and the scale of each component.
"""

from rdsrebin._backends.cpu.kernels.admm import _add_rows, _clip_2x2, _clip_3x3, _derivative, _fill_ghosts
from rdsrebin._backends.cpu.kernels.support import f32, kernel
from rdsrebin._types import Array


@kernel
def primal(
    target: Array, q: Array, c: Array, index: Array, factor: Array,
    along: Array, numbers: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """c = target − step · Hᵀq."""
    step, plain, once, twice = numbers[0], lines[0], lines[1], lines[2]
    for i in range(start, stop):
        started = 0
        for k in range(len(along)):
            _add_rows(lines[along[k]], q[k], index[k, i], factor[k, i], numbers[4 + k], started >> along[k] & 1)
            started |= 1 << along[k]
        _fill_ghosts(once, wraps, f32(-1))
        _fill_ghosts(twice, wraps, f32(1))
        out, aim = c[i], target[i]
        for j in range(len(out)):
            derivatives = f32(0.5) * (once[j] - once[j + 2]) + twice[j] + twice[j + 2] - f32(2) * twice[j + 1]
            out[j] = aim[j] - step * (plain[j + 1] + derivatives)


@kernel
def ascend(
    c: Array, q: Array, ahead: Array, index: Array, factor: Array,
    along: Array, numbers: Array, wraps: int, lines: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """q = the projection of ahead + dual step · H c, and ahead = q carried on by the momentum."""
    size, lam, momentum, line = c.shape[1], numbers[2], numbers[3], lines[0]
    for i in range(start, stop):
        for k in range(len(along)):
            _add_rows(line, c, index[k, i], factor[k, i], numbers[1] * numbers[4 + k], 0)
            _fill_ghosts(line, wraps, f32(1))
            left, centre, right = _derivative(along[k])
            row = ahead[k, i]
            for j in range(size):
                row[j] += f32(left) * line[j] + f32(centre) * line[j + 1] + f32(right) * line[j + 2]
        if len(along) == 3:
            _clip_2x2(ahead[0, i], ahead[1, i], ahead[2, i], lam)
        else:
            _clip_3x3(ahead[0, i], ahead[1, i], ahead[2, i], ahead[3, i], ahead[4, i], ahead[5, i], lam)
        for k in range(len(along)):
            row, q_row = ahead[k, i], q[k, i]
            for j in range(size):
                q_row[j], row[j] = row[j], row[j] + momentum * (row[j] - q_row[j])
