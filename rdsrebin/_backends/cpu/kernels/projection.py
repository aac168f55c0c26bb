"""Kernels of `cpu/projection.py`.

Lines are shaped (line, cell, lane). Lane 4a + 2b + c holds the image with x and y swapped if a, then u negated if b
and v negated if c, where u runs along a row and v across. So lane k ^ 3 is lane k turned by π.
"""

# mypy: disable-error-code="call-arg, var-annotated"
# (an intrinsic is called without its first parameter)

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from rdsrebin._backends.cpu.kernels.support import f32, kernel
from rdsrebin._types import Array

LANES = 8
CACHED_CELLS = 8192
"""Source cells that are swept over all targets before the next are touched: 256 kB."""

# Numba's vectoriser works across loop iterations, which here would need gathers. These few definitions give it a
# value of eight floats instead. LLVM maps that to whatever vectors the processor has.
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(numba.types.Type):
    pass


_lanes = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The vector that begins `offset` floats into an array."""
    return _lanes(array, numba.intp), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return numba.void(array, numba.intp, _lanes), emit


@intrinsic
def vector(typing: Any, values: Any) -> Any:
    """A tuple of eight float32 as a vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            result = builder.insert_element(result, builder.extract_value(arguments[0], lane), ir.IntType(32)(lane))
        return result

    return _lanes(numba.types.UniTuple(numba.float32, LANES)), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _lanes(left, right), lambda _, builder, __, pair: getattr(builder, instruction)(
            *pair, flags=["contract"]
        )

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def splat(value: Any) -> Any:
    return vector((value, value, value, value, value, value, value, value))


@kernel
def clear(line: Array) -> None:
    for cell in range(len(line)):
        store(line, cell * LANES, splat(f32(0)))


@kernel
def interpolate(line: Array, offset: Any, fraction: Any) -> Any:
    low = load(line, offset)
    return low + splat(fraction) * (load(line, offset + LANES) - low)


@kernel
def sweep(
    sums: Array,
    origin: Array,
    step: Array,
    first: Array,
    last: Array,
    part: int,
    parts: int,
    offset: Array,
    fraction: Array,
    targets: Array,
) -> None:
    """Fill target lines `part`, `part + parts`, ... `offset` and `fraction` are scratch, 32 longer than a line."""
    end = f32(sums.shape[1] - 2)
    block = max(1, CACHED_CELLS // sums.shape[1])
    for turn in range((len(sums) + block - 1) // block):
        begin = turn * block
        for own in range((len(targets) - part + parts - 1) // parts):
            target = part + own * parts
            line = targets[target]
            if begin == 0:
                clear(line)
            for source in range(begin, min(begin + block, len(sums))):
                low, stride = np.intp(first[target, source]), step[target, source]
                cells, start = last[target, source] - low, origin[target, source] + stride * f32(low)
                for edge in range((cells + 32) & -32):  # whole vectors, so that the loop has no slow remainder
                    position = min(max(start + stride * f32(np.int32(edge)), f32(0)), end)
                    whole = np.int32(position)
                    offset[edge], fraction[edge] = whole * LANES, position - f32(whole)
                running = sums[source]
                before = interpolate(running, offset[0], fraction[0])
                for cell in range(cells):
                    after = interpolate(running, offset[cell + 1], fraction[cell + 1])
                    at = (low + cell) * LANES
                    store(line, at, load(line, at) + (after - before))
                    before = after


@kernel
def row_share(row: int, size: int) -> Any:
    """The middle row of an odd image lies in both half planes."""
    return f32(0.5) if row == 0 and size % 2 else f32(1)


@kernel
def sum_rows(image: Array, margin: Array, sums: Array) -> None:
    """The running sums of the rows with v ≥ 0, each without `margin` pixels at either end."""
    size = len(image)
    for row in range(len(sums)):
        line, total, share = sums[row], splat(f32(0)), splat(row_share(row, size))
        v, w = np.uintp(size // 2 + row), np.uintp(size - 1 - size // 2 - row)
        for cell in range(size + 2):
            store(line, cell * LANES, total)
            if margin[row] <= cell < size - margin[row]:
                u, t = np.uintp(cell), np.uintp(size - 1 - cell)
                upright = (image[u, v], image[u, w], image[t, v], image[t, w])
                total = total + share * vector((*upright, image[v, u], image[w, u], image[v, t], image[w, t]))


@kernel
def unfold_rows(lines: Array, margin: Array, image: Array) -> None:
    """Add each lane of each row to the pixel that it stands for."""
    size = len(image)
    for begin in range(0, size, LANES):  # a few columns at a time, so that the turned lanes stay in the cache
        for row in range(len(lines)):
            share = row_share(row, size)
            v, w = np.uintp(size // 2 + row), np.uintp(size - 1 - size // 2 - row)
            for cell in range(max(begin, margin[row]), min(begin + LANES, size - margin[row])):
                u, t = np.uintp(cell), np.uintp(size - 1 - cell)
                lanes = lines[row][u]
                image[u, v] += share * lanes[0]
                image[u, w] += share * lanes[1]
                image[t, v] += share * lanes[2]
                image[t, w] += share * lanes[3]
                image[v, u] += share * lanes[4]
                image[w, u] += share * lanes[5]
                image[v, t] += share * lanes[6]
                image[w, t] += share * lanes[7]


@kernel
def sum_views(views: Array, line_of: Array, lane_of: Array, width: Array, sums: Array) -> None:
    """The running sums of the views, over the width of a pixel. Each fills its own lane, and reversed the opposite."""
    bins = views.shape[1]
    for index in range(len(sums)):
        clear(sums[index])
    for view in range(len(views)):
        line, lane, values = sums[line_of[view]], np.uintp(lane_of[view]), views[view]
        for cell in range(bins):
            line[cell, lane] += values[cell]
            line[cell, lane ^ np.uintp(3)] += values[np.uintp(bins - 1 - cell)]
    for index in range(len(sums)):
        line, total, scale = sums[index], splat(f32(0)), splat(f32(1 / width[index]))
        for cell in range(bins + 2):
            value = load(line, cell * LANES)
            store(line, cell * LANES, total)
            total = total + scale * value


@kernel
def unfold_views(lines: Array, line_of: Array, lane_of: Array, views: Array) -> None:
    """Each view from its two half planes."""
    bins = views.shape[1]
    for view in range(len(views)):
        line, lane, values = lines[line_of[view]], np.uintp(lane_of[view]), views[view]
        for cell in range(bins):
            values[cell] = line[cell, lane] + line[np.uintp(bins - 1 - cell), lane ^ np.uintp(3)]
