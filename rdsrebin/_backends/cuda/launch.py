"""Launches the kernels in `kernels/`.

CuPy hands arguments to a kernel unchecked: a float64 scalar or a strided array would be read as garbage. So each
argument is converted to, or checked against, the type that the kernel's source declares.
"""

import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array

_BLOCK = 128
_MOST_BLOCKS = 1 << 16
"""Beyond this, each thread takes several items."""
_TYPES = {
    "bool": np.bool_,
    "unsigned char": np.uint8,
    "short": np.int16,
    "int": np.int32,
    "unsigned": np.uint32,
    "Index": np.int64,
    "float": np.float32,
    "double": np.float64,
}


class _Parameter(NamedTuple):
    name: str
    dtype: Any
    is_array: bool
    is_read_only: bool


def launch(backend: Backend, kernel: str, items: int, *arguments: Any) -> None:
    """Queue a kernel with a thread for each of `items`. None stands for a null pointer.

    An array that the kernel writes must be C-contiguous and of the declared type; one that it only reads is made so.
    """
    if items:
        pairs = zip(signatures()[kernel], (items, *arguments), strict=True)
        packed = tuple(_converted(backend, parameter, value) for parameter, value in pairs)
        _compiled(backend.xp, kernel)((min(-(-items // _BLOCK), _MOST_BLOCKS),), (_BLOCK,), packed)


@cache
def source() -> str:
    """All kernels as one unit: `support.cuh`, the other headers, then the rest."""
    files = (Path(__file__).parent / "kernels").glob("*.cu*")
    in_order = sorted(files, key=lambda path: (path.stem != "support", path.suffix != ".cuh", path.name))
    return "".join(f'#line 1 "{path.name}"\n{path.read_text("ascii")}' for path in in_order)


@cache
def signatures() -> dict[str, list[_Parameter]]:
    """The parameters of each kernel."""
    declarations = re.findall(r"^KERNEL (\w+)\((.*?)\)", source(), re.MULTILINE | re.DOTALL)
    return {name: [_parameter(text) for text in parameters.split(",")] for name, parameters in declarations}


def constants(backend: Backend, values: tuple[float, ...], dtype: Any) -> Array:
    """A few numbers that describe a mesh, which go to the device only once."""
    return _uploaded(backend, backend.xp.cuda.runtime.getDevice(), values, dtype)


@lru_cache(maxsize=256)
def _uploaded(backend: Backend, card: int, values: tuple[float, ...], dtype: Any) -> Array:
    return backend.to_device(np.array(values, dtype))


def _parameter(declaration: str) -> _Parameter:
    kind, _, name = declaration.strip().rpartition(" ")
    dtype = _TYPES[kind.removeprefix("const ").removesuffix("*")]
    return _Parameter(name, dtype, kind.endswith("*"), kind.startswith("const "))


def _converted(backend: Backend, parameter: _Parameter, value: Any) -> Any:
    if not parameter.is_array:
        return parameter.dtype(value)
    if value is None:
        return np.uintp(0)
    if value.dtype == parameter.dtype and value.flags.c_contiguous:
        return value
    if parameter.is_read_only:
        return backend.xp.ascontiguousarray(value, parameter.dtype)
    raise TypeError(f"a kernel's output `{parameter.name}` must be contiguous {parameter.dtype.__name__}")


@cache
def _compiled(xp: Any, kernel: str) -> Any:
    return _module(xp).get_function(kernel)


@cache
def _module(xp: Any) -> Any:
    return xp.RawModule(code=source())
