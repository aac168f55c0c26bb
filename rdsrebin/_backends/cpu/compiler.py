"""Compiles a Numba kernel into an object file that stands alone. It runs only in a process of `worker.py`.

Left to itself, Numba optimises each function and makes machine code of it, and does both again in every caller. Here it
only translates, and LLVM sees the whole kernel once. That changes Numba for the whole process.
"""

from importlib import import_module
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, entrypoints, registry
from numba.core.compiler_lock import global_compiler_lock

from rdsrebin._backends.cpu.kernels.support import WIDEST_VECTORS, array_value
from rdsrebin._backends.cpu.machine import ENTRY, ArgumentType, Signature, processor, target

_C_LIBRARY = {"memset", "memcpy", "memmove"}
_SCALARS = {"int": numba.int64, "float": numba.float64, "none": numba.types.none}


class _Translation(codegen.JITCodeLibrary):
    """A function and all that it calls, as LLVM's code that is neither optimised nor runnable."""

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def translate_only() -> None:
    """Call this once, before anything is compiled."""
    numba_internals: tuple[Any, Any] = codegen.JITCPUCodegen, entrypoints
    generator, extensions = numba_internals
    generator._library_class, generator.set_env = _Translation, lambda *arguments: None
    extensions.init_all = lambda: None  # Other packages' additions to Numba are not in the cache's key.


@global_compiler_lock
def compile_kernel(signature: Signature) -> bytes:
    """The machine code of a kernel, with `ENTRY` as its entry point."""
    module, _, name = signature.kernel.partition(".")
    function = getattr(import_module(f"rdsrebin._backends.cpu.kernels.{module}"), name)
    types = tuple(map(_numba_type, signature.types))
    function.compile(types)
    code = _with_entry(function.overloads[types])

    cpu, features = processor()
    machine = target().create_target_machine(cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True)
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    needs = {f.name for f in code.functions if f.is_declaration and not f.name.startswith("llvm.")} - _C_LIBRARY
    if needs:
        raise TypeError(f"{signature.kernel} calls {sorted(needs)}; a kernel must not allocate or raise")
    return bytes(machine.emit_object(code))


def _numba_type(kind: ArgumentType) -> Any:
    if isinstance(kind, str):
        return _SCALARS[kind]
    return numba.types.Array(numba.from_dtype(np.dtype(kind[0])), kind[1], "C")


def _with_entry(compiled: Any) -> Any:
    """LLVM's module of a translated kernel, in which only `ENTRY` is seen from outside."""
    context = registry.cpu_target.target_context
    module, real = context.create_module(ENTRY), ir.DoubleType()
    entry = ir.Function(module, ir.FunctionType(real, [ir.IntType(64).as_pointer(), real.as_pointer()]), ENTRY)
    if WIDEST_VECTORS in compiled.library.get_llvm_str():  # All of the kernel's loops end up in this function.
        set.add(entry.attributes, WIDEST_VECTORS)
    builder, typed = ir.IRBuilder(entry.append_basic_block()), compiled.signature
    arguments = _unpacked(context, builder, typed.args)
    status, result = context.call_internal_no_propagate(builder, compiled.fndesc, typed, arguments)
    with builder.if_then(status.is_error):
        builder.call(ir.Function(module, ir.FunctionType(ir.VoidType(), []), "raise an exception"), [])
    returns = typed.return_type != numba.types.none
    builder.ret(context.cast(builder, result, typed.return_type, numba.float64) if returns else real(0))

    code = llvm.parse_assembly(cgutils.normalize_ir_text(str(module)))
    code.link_in(compiled.library._get_module_for_linking(), preserve=True)
    for value in (*code.functions, *code.global_variables):
        if not value.is_declaration and value.name != ENTRY:
            value.linkage = "internal"
    return code


def _unpacked(context: Any, builder: Any, types: tuple[Any, ...]) -> list[Any]:
    """The kernel's arguments, from the words and reals of `ENTRY`."""

    def reader(pointer: Any) -> Any:
        return (builder.load(builder.gep(pointer, [ir.IntType(64)(place)])) for place in count())

    words, reals = map(reader, builder.function.args)

    def argument(kind: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            return array_value(context, builder, kind, next(words), [next(words) for _ in range(kind.ndim)])
        if kind == numba.types.none:
            return context.get_dummy_value()
        return next(reals if kind == numba.float64 else words)

    return [argument(kind) for kind in types]
