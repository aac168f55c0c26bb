"""Runs the Numba kernels, and keeps their machine code so that later runs need not import Numba.

Importing and starting Numba takes longer than a whole small fit. So a kernel is compiled once for each set of
argument types into an object file, which later runs link with llvmlite alone. Calls release the GIL.
"""

import ctypes
import hashlib
import math
import os
import re
import tempfile
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

ENTRY = "rdsrebin_entry"
"""The C symbol of a compiled kernel: `double entry(int64 *words, double *reals)`."""

ArgumentType = tuple[str, int] | str
"""An array as (dtype, dimensions), or "int" or "float"."""

on_compile: Callable[[], None] | None = None
"""Called before each compilation, so that the command can say why it is slow."""

_IMPORT = re.compile(r"^from rdsrebin\._backends\.cpu\.(?!kernels )([\w.]+) import", re.MULTILINE)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
_loaded: dict[tuple[str, tuple[ArgumentType, ...]], tuple[Callable[..., float], object]] = {}
_loading = threading.Lock()


def call(kernel: str, *arguments: Any) -> float:
    """Run `kernel`, named "module.function" within `kernels/`, and return its number (0 if it returns none).

    Arguments are integers, floats and C-contiguous arrays in native byte order.
    """
    return bind(kernel, *arguments)()


def bind(kernel: str, *arguments: Any) -> Callable[[], float]:
    """Prepare a `call` that is repeated on the same arrays, which saves most of its overhead."""
    types: list[ArgumentType] = []
    words: list[int] = []
    reals: list[float] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not (argument.flags.c_contiguous and argument.flags.aligned and argument.dtype.isnative):
                raise TypeError(f"{kernel} needs contiguous, aligned arrays in native byte order")
            types.append((argument.dtype.str, argument.ndim))
            words += (argument.ctypes.data, *argument.shape)
        elif isinstance(argument, float | np.floating):
            types.append("float")
            reals.append(float(argument))
        else:
            types.append("int")
            words.append(argument)
    key = (kernel, tuple(types))
    if key not in _loaded:
        with _loading:
            if key not in _loaded:
                _loaded[key] = _link(_machine_code(*key))
    packed = (ctypes.c_int64 * len(words))(*words), (ctypes.c_double * len(reals))(*reals)
    bound = partial(_loaded[key][0], *packed)
    bound.arrays = arguments  # type: ignore[attr-defined]  # keeps their memory alive
    return bound


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float32) -> Any:
    """An array that begins on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@cache
def cache_folder() -> Path | None:
    """The first usable folder for compiled kernels, or None, in which case every run compiles."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (no home is no error)
    user = os.getuid() if hasattr(os, "getuid") else None
    candidates = [os.environ.get("RDSREBIN_CACHE_DIR"), f"{home}/rdsrebin", f"{tempfile.gettempdir()}/rdsrebin-{user}"]
    for folder in (Path(name) for name in candidates if name and not name.startswith("~")):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The folder holds code that we run, so it must not be one that another user planted.
            if os.access(folder, os.W_OK) and user in (None, folder.stat().st_uid):
                return folder
        except OSError:
            continue
    return None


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


@cache
def _source_digest(module: str) -> str:
    """Of all that shapes the code of a module's kernels: the processor, LLVM, and the sources that it imports here."""
    import llvmlite

    sources = {name: _source(name) for name in ("compiler", f"kernels.{module}")}
    while new := {name for text in sources.values() for name in _IMPORT.findall(text)} - set(sources):
        sources |= {name: _source(name) for name in new}
    return hashlib.sha256(repr((llvmlite.__version__, processor(), sorted(sources.items()))).encode()).hexdigest()


@cache
def _source(module: str) -> str:
    return Path(__file__).parent.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")


def _machine_code(kernel: str, types: tuple[ArgumentType, ...]) -> bytes:
    """The kernel's object file: from the cache if it is there and whole, else compiled now."""
    module = kernel.partition(".")[0]
    name = hashlib.sha256(repr((_source_digest(module), types)).encode()).hexdigest()[:24]
    folder = cache_folder()
    path = folder / f"{kernel}-{name}.bin" if folder else None
    try:
        stored = path.read_bytes() if path else b""
    except OSError:
        stored = b""
    if stored[:32] == hashlib.sha256(stored[32:]).digest():
        return stored[32:]
    if on_compile:
        on_compile()
    code: bytes = import_module("rdsrebin._backends.cpu.compiler").compile_kernel(kernel, types)
    if path:
        _store(path, hashlib.sha256(code).digest() + code)
    return code


def _store(path: Path, content: bytes) -> None:
    unfinished = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    except OSError:  # A full cache only costs time.
        unfinished.unlink(missing_ok=True)


def _link(code: bytes) -> tuple[Callable[..., float], object]:
    """The entry point, and the engine that owns its memory."""
    import llvmlite.binding as llvm

    machine = target().create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _PROTOTYPE(engine.get_function_address(ENTRY)), engine
