"""Where arrays live, how many threads work on them, and which version of each hot operation runs."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from rdsrebin._backends.operations import OPERATIONS
from rdsrebin._types import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Operation = TypeVar("Operation", bound=Callable[..., Any])


@dataclass(frozen=True)
class Backend:
    """A folder of `_backends` and the array library that its operations use."""

    kind: str = "cpu"
    """"array" (the reference), "cpu" (Numba) or "cuda"."""
    threads: int = 1
    xp: Any = field(default=np, repr=False)
    """NumPy, or CuPy."""

    @property
    def device(self) -> str:
        return "cpu" if self.xp is np else "gpu"

    @property
    def fft(self) -> Any:
        """SciPy's FFT module, or CuPy's version of it."""
        return import_module("scipy.fft" if self.xp is np else "cupyx.scipy.fft")

    def tuned(self, reference: Operation) -> Operation:
        """This back end's version of a function or class in `array/`, as `OPERATIONS` lists it."""
        return _version(self.kind, reference)

    def to_device(self, values: Array, dtype: Any = None) -> Array:
        """A C-contiguous array on this device. It may share memory with `values`."""
        return self.xp.ascontiguousarray(self.xp.asarray(values, dtype=dtype))

    def to_host(self, values: Array) -> Array:
        return np.asarray(values) if self.xp is np else self.xp.asnumpy(values)

    def exclusive(self) -> AbstractContextManager[Any]:
        """Keeps BLAS to one thread meanwhile, since `map` already fills the cores."""
        if os.environ.get("OPENBLAS_NUM_THREADS") == os.environ.get("MKL_NUM_THREADS") == "1":
            return nullcontext()
        return import_module("threadpoolctl").threadpool_limits(1, "blas")

    def serial(self) -> "Backend":
        """The same back end on one thread, for use inside `map`."""
        return replace(self, threads=1)

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """`work` on each item, spread over the threads. `work` must not call `map` on this back end."""
        tasks = list(items)
        if self.threads == 1 or len(tasks) < 2:
            return [work(task) for task in tasks]
        if len(tasks) > self.threads:
            return list(self._pool.map(work, tasks))
        others = [self._pool.submit(work, task) for task in tasks[1:]]
        return [work(tasks[0]), *(future.result() for future in others)]

    def spans(self, length: int, least: int = 1) -> list[tuple[int, int]]:
        """`range(length)` cut into one (start, stop) for each thread, none much shorter than `least`."""
        parts = max(1, min(self.threads, length // max(least, 1)))
        return [(length * part // parts, length * (part + 1) // parts) for part in range(parts)]

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads)


@cache
def _version(kind: str, reference: Any) -> Any:
    module, member = reference.__module__.removeprefix("rdsrebin._backends.array."), reference.__name__
    if (name := f"{module}.{member}") not in OPERATIONS:
        raise LookupError(f"{name} is not listed in _backends/operations.py")
    if kind not in OPERATIONS[name]:
        return reference
    version = getattr(import_module(f"rdsrebin._backends.{kind}.{module}"), member)
    if version is reference:
        raise LookupError(f"{kind}/{module}.py imports {member}, but is listed as having its own")
    return version
