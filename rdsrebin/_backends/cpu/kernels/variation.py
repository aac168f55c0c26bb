"""Kernels of `cpu/variation.py`. Each inner loop writes few arrays, so that it vectorises."""

# mypy: disable-error-code="call-arg"

from typing import Any

from rdsrebin._backends.cpu.kernels.support import f32, kernel, larger, smaller, sqrt
from rdsrebin._types import Array


@kernel
def poisson(
    projection: Array, dual: Array, step: Array, counts: Array, sensitivity: Array, background: Array, floor: float
) -> None:
    """`background` may be empty."""
    for i in range(len(dual)):
        mean = sensitivity[i] * (projection[i] + f32(floor)) + (background[i] if len(background) else f32(0))
        slack = sensitivity[i] - dual[i] - step[i] * mean
        new = sensitivity[i] - f32(0.5) * (slack + sqrt(slack * slack + f32(4) * step[i] * sensitivity[i] * counts[i]))
        projection[i], dual[i] = new - dual[i], new


@kernel
def axial(
    image: Array,
    gradient: Array,
    change: Array,
    lead: float,
    dual_step: Array,
    bound: Array,
    dual: Array,
    start: int,
    stop: int,
) -> None:
    """For rows `start` to `stop`, turn `change` into the extrapolated gradient of the data and the axial term."""
    width = image.shape[2]
    for i in range(start, stop):
        for z in range(len(image)):
            total, push = gradient[z, i], change[z, i]
            for j in range(width):
                total[j] += push[j]
                push[j] = total[j] + f32(lead) * push[j]
            if z > 0:
                above, below, push_below = image[z, i], image[z - 1, i], change[z - 1, i]
                step, step_below, limit, held = dual_step[z, i], dual_step[z - 1, i], bound[z - 1, i], dual[z - 1, i]
                for j in range(width):
                    old = held[j]
                    moved = old + smaller(step[j], step_below[j]) * (above[j] - below[j])
                    new = smaller(larger(moved, -limit[j]), limit[j])
                    held[j] = new
                    push[j] += new + new - old
                    push_below[j] -= new + new - old


@kernel
def shrunk(u: Any, v: Any, along_x: Any, along_y: Any, chequer: Any) -> tuple[Any, Any, Any]:
    across = u * along_x + v * along_y
    return along_x - u * across, along_y - v * across, chequer * (f32(1) - u * u - v * v)


@kernel
def planar(
    image: Array,
    step: Array,
    push: Array,
    bound: Array,
    normal: Array,
    dual: Array,
    dual_step: Array,
    flux: Array,
    start: int,
    stop: int,
) -> None:
    """Planes `start` to `stop`. `flux` (2, 3, y + 1) starts at zero and holds the two rows of corners in hand."""
    _, height, width = image.shape
    half = f32(0.5)
    for z in range(start, stop):
        for i in range(height):
            before, after = flux[i & 1], flux[(i + 1) & 1]
            if i == 0 or i == height - 1:
                for part in range(3):
                    for j in range(width + 1):
                        before[part, j] *= f32(i > 0)
                        after[part, j] = 0
            row = image[z, i]
            if i < height - 1:
                at, ahead = (z, i + 1), image[z, i + 1]
                us, vs, steps, limits = normal[0][at], normal[1][at], dual_step[at], bound[at]
                p, q, r = dual[0][at], dual[1][at], dual[2][at]
                for j in range(width - 1):
                    a, b, c, d, k = row[j], row[j + 1], ahead[j], ahead[j + 1], j + 1
                    x, y, w = shrunk(us[k], vs[k], c + d - a - b, b + d - a - c, a + d - b - c)
                    x, y, w = p[k] + half * steps[k] * x, q[k] + half * steps[k] * y, r[k] + half * steps[k] * w
                    scale = smaller(limits[k] / (sqrt(x * x + y * y + w * w) + f32(1e-30)), f32(1))
                    after[0, k], after[1, k], after[2, k] = scale * x, scale * y, scale * w
                for j in range(width - 1):
                    k = j + 1
                    x, y, w = after[0, k], after[1, k], after[2, k]
                    extrapolated = shrunk(us[k], vs[k], x - half * p[k], y - half * q[k], w - half * r[k])
                    p[k], q[k], r[k] = x, y, w
                    after[0, k], after[1, k], after[2, k] = extrapolated
            pushes, sizes = push[z, i], step[z, i]
            for j in range(width):
                along_x = before[0, j] + before[0, j + 1] - after[0, j] - after[0, j + 1]
                along_y = before[1, j] - before[1, j + 1] + after[1, j] - after[1, j + 1]
                chequer = before[2, j] - before[2, j + 1] - after[2, j] + after[2, j + 1]
                row[j] = larger(row[j] - sizes[j] * (pushes[j] + along_x + along_y + chequer), f32(0))
