"""Compiles a Numba kernel into an object file that stands alone. See `native.py`."""

from importlib import import_module
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np

from rdsrebin._backends.cpu import native
from rdsrebin._backends.cpu.kernels import support

_C_LIBRARY = {"memset", "memcpy", "memmove"}


def compile_kernel(kernel: str, types: tuple[native.ArgumentType, ...]) -> bytes:
    """The machine code of `kernel` for these argument types, with `native.ENTRY` as its entry point."""
    module, _, name = kernel.partition(".")
    function = getattr(import_module(f"rdsrebin._backends.cpu.kernels.{module}"), name)
    signature = numba.float64(numba.types.CPointer(numba.int64), numba.types.CPointer(numba.float64))
    compiled = numba.cfunc(signature, **support.OPTIONS)(_entry(function, types))
    code = llvm.parse_assembly(compiled.inspect_llvm())
    code.get_function(compiled.native_name).name = native.ENTRY
    needs = {f.name for f in code.functions if f.is_declaration and not f.name.startswith("llvm.")} - _C_LIBRARY
    if needs:
        raise TypeError(f"{kernel} calls {sorted(needs)}; a kernel must not allocate or raise")
    cpu, features = native.processor()
    machine = native.target().create_target_machine(cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True)
    return bytes(machine.emit_object(code))


def _entry(function: Any, types: tuple[native.ArgumentType, ...]) -> Any:
    """A function that unpacks the words and reals of `native.call` into the kernel's arguments."""
    word, real = count(), count()
    names = {"function": function, "array_at": support.array_at, "number": support.number}
    arguments = []
    for position, kind in enumerate(types):
        if kind == "int":
            arguments.append(f"words[{next(word)}]")
        elif kind == "float":
            arguments.append(f"reals[{next(real)}]")
        else:
            names[f"type{position}"] = np.dtype(kind[0]).type
            start = f"words[{next(word)}]"
            shape = "".join(f"words[{next(word)}], " for _ in range(int(kind[1])))
            arguments.append(f"array_at({start}, ({shape}), type{position})")
    # Numba cannot build an argument list in a loop, so the one line that does it is written out here.
    return eval(f"lambda words, reals: number(function({', '.join(arguments)}))", names)
