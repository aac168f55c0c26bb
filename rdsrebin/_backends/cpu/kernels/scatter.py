"""The two sums of the single-scatter simulation. `_pet/model/scatter.py` has the formula."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from rdsrebin._backends.cpu.kernels.support import array_at, clip, exp, f32, intrinsic, kernel, larger, smaller, sqrt
from rdsrebin._backends.cpu.kernels.vectors import shuffled, widest_vectors
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
SOLID_ANGLE, DEPTH, DELAY = 3, 4, 5
"""The rows of a detector's legs, after the unit vector towards it from each point. The delay is half its distance."""


@intrinsic
def add_sixteen(typing: Any, sums: Any, factor: Any, addends: Any) -> Any:
    """`sums[:16] += factor * addends[:16]` for float32, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), 16)
        own, other = (
            builder.bitcast(
                context.make_array(signature.args[i])(context, builder, arguments[i]).data, kind.as_pointer()
            )
            for i in (0, 2)
        )
        first = builder.insert_element(kind(None), arguments[1], ir.IntType(32)(0))
        product = builder.fmul(shuffled(builder, first, first, [0] * 16), builder.load(other, align=4))
        builder.store(builder.fadd(builder.load(own, align=4), product), own, align=4)

    return numba.void(sums, numba.float32, addends), emit


@kernel
def integrate(image: Array, points: Array, detectors: Array, step: float, per_bin: int, sums: Array) -> None:
    """Add to `sums` (detectors, points, bins) the image along the ray from each point to each detector.

    Lengths are in voxels, from the image's lowest corner. The nearest voxel is read at the middle of each step, and a
    bin takes `per_bin` steps.
    """
    flat, ny, nz, last = (
        array_at(image.ctypes.data, (image.size,), np.float32),
        i32(image.shape[1]),
        i32(image.shape[2]),
        sums.shape[2] - 1,
    )
    for p in range(len(points)):
        x, y, z = points[p, 0], points[p, 1], points[p, 2]
        for d in range(len(detectors)):
            dx, dy, dz = detectors[d, 0] - x, detectors[d, 1] - y, detectors[d, 2] - z
            reach = sqrt(dx * dx + dy * dy + dz * dz) / f32(step)
            course = dx / reach, dy / reach, dz / reach
            for axis in range(3):
                room = f32(image.shape[axis]) - points[p, axis] if course[axis] > 0 else points[p, axis]
                reach = smaller((room - f32(0.01)) / abs(course[axis]), reach)
            steps, done, bin_ = int(reach + f32(0.5)), 0, 0
            while done < steps:
                total = f32(0)
                for k in range(done, min(done + per_bin, steps)):
                    t = f32(k) + f32(0.5)
                    voxel = (i32(x + t * course[0]) * ny + i32(y + t * course[1])) * nz + i32(z + t * course[2])
                    total += flat[u64(voxel)]
                sums[d, p, min(bin_, last)] += total
                done, bin_ = done + per_bin, bin_ + 1


@kernel
def weigh(first: Array, second: Array, chance: Array, softening: Array, weights: Array) -> None:
    """(2, points): the weight of activity towards the first detector, whose photon is unscattered, and the second.

    `chance` is tabled over 1 − cos ω from 0 to 2, and the cross-section after scattering is a quadratic in that.
    """
    widest_vectors()
    scale, linear, square = f32((len(chance) - 1) / 2), softening[0], softening[1]
    to_first, to_second = weights[0], weights[1]
    for p in range(first.shape[1]):
        turn = f32(1) + first[0, p] * second[0, p] + first[1, p] * second[1, p] + first[2, p] * second[2, p]
        to_first[p] = smaller(larger(turn, f32(0)), f32(2))
    for p in range(first.shape[1]):
        to_second[p] = chance[u32(i32(to_first[p] * scale + f32(0.5)))]
    for p in range(first.shape[1]):
        turn, weight = to_first[p], to_second[p] * first[SOLID_ANGLE, p] * second[SOLID_ANGLE, p]
        softer = f32(1) + turn * (linear + turn * square)
        to_first[p] = weight * exp(-first[DEPTH, p] - softer * second[DEPTH, p])
        to_second[p] = weight * exp(-second[DEPTH, p] - softer * first[DEPTH, p])


@kernel
def pairs(
    ends: Array,
    legs: Array,
    softening: Array,
    weights: Array,
    chance: Array,
    activity: Array,
    build_up: Array,
    out: Array,
) -> None:
    """`out` (lines, 2): the sum over points for the (lines, 2) detectors, and that sum with the build-up factors.

    Those and `activity` are (detectors, points).
    """
    widest_vectors()
    for line in range(len(ends)):
        a, b = ends[line, 0], ends[line, 1]
        weigh(legs[a], legs[b], chance, softening, weights)
        single, every = f32(0), f32(0)
        for p in range(legs.shape[2]):
            term = weights[0, p] * activity[a, p] + weights[1, p] * activity[b, p]
            single += term
            every += term * build_up[a, p] * build_up[b, p]
        out[line, 0], out[line, 1] = single, every


@kernel
def timed_pairs(
    ends: Array,
    legs: Array,
    softening: Array,
    weights: Array,
    chance: Array,
    activity: Array,
    shifts: Array,
    out: Array,
) -> None:
    """Add the first of those sums to `out` (lines, places along the line), from `activity` (detectors, points, 16).

    Activity at a point appears at the difference of its two delays from the middle place, and further bins lie further
    towards their own detector. `shifts` is (2, places, 16) zeros, for scratch.
    """
    widest_vectors()
    places = out.shape[1]
    for line in range(len(ends)):
        a, b = ends[line, 0], ends[line, 1]
        weigh(legs[a], legs[b], chance, softening, weights)
        for p in range(legs.shape[2]):
            first, second = weights[0, p], weights[1, p]
            if first > 0:
                at = u32(i32(clip(legs[a, DELAY, p] - legs[b, DELAY, p], f32(places / 2 - 1)) + f32(places / 2 + 0.5)))
                add_sixteen(shifts[0, at], first, activity[a, p])
                add_sixteen(shifts[1, at], second, activity[b, p])
        for place in range(places):
            for k in range(16):
                out[line, max(place - 1 - k, 0)] += shifts[0, place, k]
                out[line, min(place + k, places - 1)] += shifts[1, place, k]
                shifts[0, place, k] = shifts[1, place, k] = 0
