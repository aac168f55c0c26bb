"""What the compiler and the caller of a kernel agree on: the processor, and how arguments are passed."""

from functools import cache
from typing import Any, NamedTuple

ENTRY = "rdsrebin_entry"
"""The C symbol of a compiled kernel: `double entry(int64 *words, double *reals)`.

An array takes words for its address and its shape, an integer one word, a float one real, and None nothing.
"""

ANSWER = b"machine code: "
"""Begins the line on which a worker gives a compiled kernel, in hexadecimal."""

ArgumentType = tuple[str, int] | str
"""An array as (dtype, dimensions), or "int", "float" or "none"."""


class Signature(NamedTuple):
    kernel: str
    """As "module.function" within `kernels/`."""
    types: tuple[ArgumentType, ...]


@cache
def target() -> Any:
    """This processor, as LLVM sees it."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


@cache
def processor() -> tuple[str, str]:
    """The processor's name and instruction sets. Nodes of a cluster may differ in them and share a cache."""
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
