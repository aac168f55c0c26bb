"""Vector and cache instructions that the compiler does not find by itself, in LLVM's portable form."""

from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir

from rdsrebin._backends.cpu.kernels.support import WIDEST_VECTORS, intrinsic


def shuffled(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    """For an intrinsic: these lanes of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks)))


@intrinsic
def add_four(typing: Any, sums: Any, at: Any, addends: Any, start: Any) -> Any:
    """`sums[at : at + 4] += addends[start : start + 4]` for int32, as one vector. Not 0 if one is now negative."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        four = ir.VectorType(ir.IntType(32), 4)
        own, other = (
            builder.bitcast(builder.gep(context.make_array(sums)(context, builder, array).data, [i]), four.as_pointer())
            for array, i in (arguments[:2], arguments[2:])
        )
        total = builder.add(builder.load(own, align=4), builder.load(other, align=4))
        builder.store(total, own, align=4)
        signs = builder.bitcast(builder.icmp_signed("<", total, four(None)), ir.IntType(4))
        return builder.zext(signs, ir.IntType(32))

    return numba.int32(sums, numba.uint64, addends, numba.uint64), emit


@intrinsic
def transpose_rows(typing: Any, table: Any, rows: Any, start: Any, out: Any) -> Any:
    """`out[:4, start : start + 16] = table[rows[start : start + 16]].T`, for a float32 table of four columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, numbers, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 3)
        )
        first, long, four = arguments[2], ir.IntType(64), ir.VectorType(ir.FloatType(), 4)

        parts = []
        for k in range(16):
            row = builder.zext(builder.load(builder.gep(numbers.data, [builder.add(first, long(k))])), long)
            parts.append(builder.load(builder.gep(builder.bitcast(source.data, four.as_pointer()), [row]), align=4))
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            parts = [shuffled(builder, parts[k], parts[k + 1], both) for k in range(0, len(parts), 2)]
        for k in range(4):
            column = shuffled(builder, parts[0], parts[1], range(k, 64, 4))
            at = builder.add(first, builder.mul(builder.extract_value(target.shape, 1), long(k)))
            builder.store(column, builder.bitcast(builder.gep(target.data, [at]), column.type.as_pointer()), align=4)

    return numba.void(table, rows, numba.uint64, out), emit


@intrinsic
def widest_vectors(typing: Any) -> Any:
    """Let the loops of the calling kernel use 512-bit vectors, which LLVM otherwise avoids."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, WIDEST_VECTORS)  # llvmlite's `add` knows no such name

    return numba.void(), emit


def _hint(writing: bool, keep: int) -> Any:
    @intrinsic
    def hint(typing: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
            place = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
            kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
            function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
            builder.call(function, [builder.bitcast(place, pointer), word(int(writing)), word(keep), word(1)])

        return numba.void(array, numba.uint64), emit

    return hint


prefetch = _hint(writing=True, keep=3)
"""Start to bring `array[at]` into the cache, to be written. An index beyond the array is harmless."""
prefetch_far = _hint(writing=False, keep=2)
"""The same for what is only read, and later: it comes as far as the second cache."""
