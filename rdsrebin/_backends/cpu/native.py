"""Runs the Numba kernels, and keeps their machine code so that later runs need not start Numba.

Importing and starting Numba takes longer than a whole small fit. So a kernel is compiled once for each set of
argument types into an object file, by `workers.py`, and is linked here with llvmlite alone. Calls release the GIL.
"""

import ctypes
import hashlib
import math
import os
import re
import tempfile
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._backends.cpu.machine import ENTRY, ArgumentType, Signature, processor, target
from rdsrebin._backends.cpu.workers import Compile, Workers

on_compile: Callable[[], None] | None = None
"""Called before each wait for the compiler, so that the command can say why it is slow."""

_IMPORT = re.compile(r"^from rdsrebin\._backends\.cpu\.(?!kernels )([\w.]+) import", re.MULTILINE)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
_loaded: dict[Signature, tuple[Callable[..., float], object]] = {}
_loading = threading.Lock()
_compiled: dict[Signature, bytes] = {}
"""The work of this run, for which there may be no cache."""
_expected: list[Callable[[], None]] = []
_rehearsing = ContextVar("rehearsing", default=False)


def call(kernel: str, *arguments: Any) -> float:
    """Run `kernel`, named "module.function" within `kernels/`, and return its number (0 if it returns none).

    Arguments are integers, floats, None, and C-contiguous arrays in native byte order.
    """
    return bind(kernel, *arguments)()


def bind(kernel: str, *arguments: Any) -> Callable[[], float]:
    """Prepare a `call` that is repeated on the same arrays, which saves most of its overhead.

    This does not wait for the compiler, so kernels that are all bound before the first is called compile side by side.
    """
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
        elif argument is None:
            types.append("none")
        else:
            types.append("int")
            words.append(argument)
    signature = Signature(kernel, tuple(types))
    entry = _entry(signature)
    if _rehearsing.get():
        return lambda: 0.0
    packed = (ctypes.c_int64 * len(words))(*words), (ctypes.c_double * len(reals))(*reals)
    bound = partial(entry or partial(_when_compiled, signature), *packed)
    bound.arrays = arguments  # type: ignore[attr-defined]  # keeps their memory alive
    return bound


def expect(rehearsal: Callable[[], None]) -> None:
    """Say which kernels the run is about to need, by a function that calls them on tiny arrays.

    It is run only once some kernel is missing from the cache. Its calls then do nothing but start their compilation.
    """
    _expected[:] = [rehearsal]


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


def _entry(signature: Signature) -> Callable[..., float] | None:
    """The kernel's entry point; or None, in which case it is being compiled."""
    if signature not in _loaded:
        if not (code := _compiled.get(signature) or _stored(signature)):
            compilers.request(signature)
            _rehearse()
            return None
        with _loading:
            if signature not in _loaded:
                _loaded[signature] = _link(code)
    return _loaded[signature][0]


def _when_compiled(signature: Signature, *packed: Any) -> float:
    while not (entry := _entry(signature)):
        if on_compile:
            on_compile()
        try:
            compilers.request(signature, urgent=True).result()
        except KeyboardInterrupt:
            compilers.interrupt()
            raise
    return entry(*packed)


def _rehearse() -> None:
    rehearsals, _expected[:] = _expected[:], []
    for rehearsal in rehearsals if compilers.size > 1 else []:
        token = _rehearsing.set(True)
        try:
            with np.errstate(all="ignore"):  # The kernels' outputs are never written.
                rehearsal()
        finally:
            _rehearsing.reset(token)


def _obtain(signature: Signature, compile_kernel: Compile) -> None:
    """Compile a kernel and store it, unless another run has done so while it was queued."""
    if signature not in _compiled and not _stored(signature):
        _compiled[signature] = code = compile_kernel(signature)
        if path := _path(signature):
            _store(path, hashlib.sha256(code).digest() + code)


compilers = Workers(_obtain)


@cache
def _source_digest(module: str) -> str:
    """Of all that shapes the code of a module's kernels: the processor, LLVM, Numba and the sources that it imports."""
    import llvmlite

    sources = {name: _source(name) for name in ("compiler", f"kernels.{module}")}
    while new := {name for text in sources.values() for name in _IMPORT.findall(text)} - set(sources):
        sources |= {name: _source(name) for name in new}
    tools = llvmlite.__version__, _numba_version(), processor()
    return hashlib.sha256(repr((tools, sorted(sources.items()))).encode()).hexdigest()


@cache
def _numba_version() -> str:
    """The text of the file that states it, which is read far sooner than Numba or the packages' metadata."""
    package = find_spec("numba")
    if package and package.origin and (file := Path(package.origin).with_name("_version.py")).is_file():
        return file.read_text("utf-8")

    from importlib.metadata import distributions

    return " ".join(found.version for found in distributions(name="numba"))


@cache
def _source(module: str) -> str:
    return Path(__file__).parent.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")


def _path(signature: Signature) -> Path | None:
    source = _source_digest(signature.kernel.partition(".")[0])
    name = hashlib.sha256(repr((source, signature.types)).encode()).hexdigest()[:24]
    return folder / f"{signature.kernel}-{name}.bin" if (folder := cache_folder()) else None


def _stored(signature: Signature) -> bytes | None:
    """The kernel's object file, if it is in the cache and whole."""
    try:
        stored = path.read_bytes() if (path := _path(signature)) else b""
    except OSError:
        return None
    return stored[32:] if stored[:32] == hashlib.sha256(stored[32:]).digest() else None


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
