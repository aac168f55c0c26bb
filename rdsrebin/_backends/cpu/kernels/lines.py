"""The first step of `events.count`: from crystals, endpoints or angles to θ / π and s, and an outcome so far."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import f32, floor, kernel, larger, smaller, sqrt
from rdsrebin._backends.cpu.kernels.vectors import transpose_rows, widest_vectors
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
PROMPT = i32(7)
LARGEST = f32(3e38)


@kernel
def finite(value: f32) -> bool:
    return abs(value) < LARGEST


@kernel
def ends_of(ids: Array, crystals: Array, rows: Array, ends: Array) -> None:
    """Put the four columns of `crystals[ids]` into the rows of `ends`. It and the scratch `rows` need 16 to spare."""
    widest_vectors()
    for i in range(len(ids)):
        rows[i] = min(ids[i], u32(len(crystals) - 1))
    for batch in range((len(ids) + 15) // 16):
        transpose_rows(crystals, rows, u64(16 * batch), ends)


@kernel
def from_endpoints(x1: Array, y1: Array, x2: Array, y2: Array, turn: Array, s: Array, outcome: Array) -> None:
    """θ / π and s. The normal (cos θ, sin θ) is the one of the two that points up."""
    widest_vectors()
    for i in range(len(x1)):
        cos, sin = y2[i] - y1[i], x1[i] - x2[i]
        sign = f32(-1) if (sin < 0) | ((sin == 0) & (cos < 0)) else f32(1)
        cos, sin = sign * cos, sign * sin
        length = sqrt(cos * cos + sin * sin)
        s[i] = (x1[i] * cos + y1[i] * sin) / length
        t = smaller(abs(cos), sin) / (larger(abs(cos), sin) + length)  # the tangent of half the angle to an axis
        t2 = t * t
        angle = t * (f32(0.63661821) + t2 * (f32(-0.21208273) + t2 * (f32(0.12463452) - t2 * f32(0.06855233))))
        angle = f32(0.5) - angle if sin > abs(cos) else angle
        turn[i] = f32(1) - angle if cos < 0 else angle
        outcome[i] = (PROMPT if length > 0 else i32(1)) if finite(length) else i32(0)


@kernel
def from_angles(theta: Array, distance: Array, turn: Array, s: Array, outcome: Array) -> None:
    widest_vectors()
    for i in range(len(theta)):
        turns = np.float64(theta[i]) * (1 / np.pi)
        whole = floor(turns)
        turn[i] = turns - whole
        s[i] = distance[i] if whole == 2 * floor(0.5 * whole) else -distance[i]
        outcome[i] = PROMPT if finite(theta[i]) & finite(distance[i]) else i32(0)
