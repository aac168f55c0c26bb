"""Vectors of floats as values, which LLVM maps to whatever registers the processor has.

Numba's vectoriser works across loop iterations, which for the projector would need gathers.
"""

# mypy: disable-error-code="call-arg, var-annotated"
# (an intrinsic is called without its first parameter)

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from rdsrebin._backends.cpu.kernels.support import kernel
from rdsrebin._backends.cpu.kernels.vectors import shuffled
from rdsrebin._backends.cpu.projection import LANES


class _Vector(numba.types.Type):
    def __init__(self, count: int) -> None:
        self.form = ir.VectorType(ir.FloatType(), count)
        super().__init__(f"{count} floats")


_lanes, _pairs = _Vector(LANES), _Vector(2 * LANES)
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.form))


def _pointer(form: ir.Type, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """To the element of the first argument, an array, at the flat offset in the second."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), form.as_pointer())


def _loader(kind: _Vector) -> Any:
    def typed(typing: Any, array: Any, offset: Any) -> Any:
        return kind(array, numba.intp), lambda *call: call[1].load(_pointer(kind.form, *call), align=4)

    return intrinsic(typed)


load_lanes, load_pairs = _loader(_lanes), _loader(_pairs)


@intrinsic
def repeat_pair(typing: Any, array: Any, offset: Any) -> Any:
    """Two neighbouring floats of an array, for every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = builder.load(
            _pointer(ir.VectorType(ir.DoubleType(), 1), context, builder, signature, arguments), align=4
        )
        return builder.bitcast(shuffled(builder, both, both, [0] * LANES), _pairs.form)

    return _pairs(array, numba.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(value.form, context, builder, signature, arguments), align=4)

    return numba.void(array, numba.intp, value), emit


@intrinsic
def lanes(typing: Any, values: Any) -> Any:
    """From a tuple of float32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_lanes.form, ir.Undefined)
        for lane in range(LANES):
            result = builder.insert_element(result, builder.extract_value(arguments[0], lane), ir.IntType(32)(lane))
        return result

    return _lanes(numba.types.UniTuple(numba.float32, LANES)), emit


@intrinsic
def paired(typing: Any, first: Any, second: Any) -> Any:
    picks = [lane + half for lane in range(LANES) for half in (0, LANES)]
    return _pairs(_lanes, _lanes), lambda _, builder, __, both: shuffled(builder, both[0], both[1], picks)


@intrinsic
def pair_sums(typing: Any, pairs: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.fadd(*(shuffled(builder, given[0], given[0], range(half, 2 * LANES, 2)) for half in (0, 1)))

    return _lanes(_pairs), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, both: getattr(builder, instruction)(*both, flags=["contract"])

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b and isinstance(a, _Vector) else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def splat(value: Any) -> Any:
    return lanes((value, value, value, value, value, value, value, value))
