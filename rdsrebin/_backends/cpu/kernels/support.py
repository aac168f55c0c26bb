"""What every kernel uses: the decorator, and a few instructions that Numba lacks.

A kernel is a plain loop over arrays that its caller allocated. It must not allocate, raise, reshape, assign to slices
or call the C maths library (use the functions here), since its machine code has to stand alone.
It runs on one thread. Compiling takes as long as there is source to read, so pass None for what a call does not use:
Numba leaves out a branch `if x is not None` unread, where x is a parameter.
"""

from typing import Any

import numba.extending
import numpy as np
from numba.core import cgutils

OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},  # NaN and infinity keep their meaning
    "_nrt": False,
}
WIDEST_VECTORS = '"prefer-vector-width"="512"'
f32: Any = np.float32
intrinsic: Any = numba.extending.intrinsic


def kernel(function: Any) -> Any:
    """Mark a function as a kernel, or as a part of one."""
    internal: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**OPTIONS, **internal)(function)


def array_value(context: Any, builder: Any, kind: Any, address: Any, sizes: list[Any]) -> Any:
    """For an intrinsic: the C-contiguous array of this Numba type and these sizes at an address."""
    element = context.get_data_type(kind.dtype)
    strides = [context.get_constant(numba.intp, context.get_abi_sizeof(element))]
    for size in sizes[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def array_at(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """The C-contiguous array of this shape and type at an address."""
    kind = numba.types.Array(dtype.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return array_value(context, builder, kind, arguments[0], cgutils.unpack_tuple(builder, arguments[1]))

    return kind(address, shape, dtype), emit


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root as one instruction, where `np.sqrt` calls the C library."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [arguments[0].type]), arguments)

    return value(value), emit


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    """The largest whole number not above a float, as a float of the same type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.floor", [arguments[0].type]), arguments)

    return value(value), emit


@intrinsic
def float_from_bits(typing: Any, bits: Any) -> Any:
    """The float32 that has the bits of this int32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float32))

    return numba.float32(numba.int32), emit


@intrinsic
def bits_of_float(typing: Any, value: Any) -> Any:
    """The inverse of `float_from_bits`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int32))

    return numba.int32(numba.float32), emit


@kernel
def rough_log(x: Any) -> Any:
    """The log of a positive float32 to within 0.06, read off its bits."""
    return f32(bits_of_float(x)) * f32(0.693147181 / (1 << 23)) - f32(127 * 0.693147181)


@kernel
def smaller(a: Any, b: Any) -> Any:
    """`min` in the form that compiles to one instruction; `b` if either is NaN."""
    return a if a < b else b


@kernel
def larger(a: Any, b: Any) -> Any:
    return a if a > b else b


@kernel
def clip(value: Any, bound: Any) -> Any:
    return smaller(larger(value, -bound), bound)


@kernel
def exp(x: Any) -> Any:
    """exp of a float32, to 3e-7 relative, in a form that vectorises. x must be within ±80."""
    twos = floor(x * f32(1.442695041) + f32(0.5))
    r = x - twos * f32(0.693147181)
    power = float_from_bits(np.int32(np.int32(twos + f32(127)) << 23))
    tail = f32(0.16666505) + r * (f32(0.04191752) + r * f32(0.00836915))
    return (f32(1) + r * (f32(1) + r * (f32(0.49998995) + r * tail))) * power
