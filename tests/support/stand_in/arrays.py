"""An array that keeps CuPy's rules, or stricter ones, while NumPy does the arithmetic."""

import operator
import weakref
from collections import Counter
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Ledger:
    """What a run asked of the device."""

    uploads: int = 0
    downloads: int = 0
    """Each time that the host waited for the device, if only for one number."""
    bytes_down: int = 0
    launches: Counter = field(default_factory=Counter)
    bytes_held: int = 0
    peak_bytes: int = 0


class Device:
    """The one stand-in card."""

    ledger = Ledger()
    calls = set()  # noqa: RUF012
    """(name under CuPy, the number of positional arguments, the keywords); a bare attribute has None for both."""
    _buffers = set()  # noqa: RUF012

    @classmethod
    def hold(cls, values):
        while isinstance(values.base, np.ndarray):
            values = values.base
        if id(values) not in cls._buffers:
            ledger = cls.ledger
            cls._buffers.add(id(values))
            ledger.bytes_held += values.nbytes
            ledger.peak_bytes = max(ledger.peak_bytes, ledger.bytes_held)
            weakref.finalize(values, cls._release, ledger, id(values), values.nbytes)

    @classmethod
    def _release(cls, ledger, key, size):
        cls._buffers.discard(key)
        ledger.bytes_held -= size


def on_device(result):
    """NumPy's result as CuPy would give it: even a sum is an array."""
    if isinstance(result, tuple | list):
        return tuple(map(on_device, result))
    return DeviceArray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result


def unwrapped(value):
    """An argument for NumPy. A host array is refused, where CuPy would refuse it or upload it unasked."""
    if isinstance(value, np.ndarray):
        raise TypeError("a host array is mixed with device arrays; use backend.to_device")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrapped, value))
    return value._values if isinstance(value, DeviceArray) else value


def operand(value):
    """What arithmetic takes: a device array or a number."""
    if not isinstance(value, DeviceArray | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"CuPy computes with its own arrays and with numbers, not with {type(value).__name__}")
    return unwrapped(value)


def forwarded(name, function, arguments, keywords):
    Device.calls.add((name, len(arguments), tuple(sorted(keywords))))
    result = function(*unwrapped(arguments), **{key: unwrapped(value) for key, value in keywords.items()})
    return on_device(result) if keywords.get("out") is None else keywords["out"]


def download(array):
    Device.ledger.downloads += 1
    Device.ledger.bytes_down += array.nbytes
    return array._values.copy()


class DeviceArray:
    __slots__ = ("_values",)
    __array_ufunc__ = None  # NumPy's functions refuse it, and its operators leave it to ours.
    __hash__ = None

    _FACTS = ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "flags", "T", "real", "imag")
    _METHODS = "all any argmax argmin astype clip copy cumsum fill max mean min ravel reshape squeeze sum swapaxes"
    _METHODS += " transpose view"

    def __init__(self, values):
        if values.dtype.kind not in "biufc" or values.dtype == np.longdouble:
            raise TypeError(f"CuPy has no arrays of {values.dtype}")
        self._values = values
        Device.hold(values)

    def __getattr__(self, name):
        if name in self._FACTS:
            Device.calls.add((f"ndarray.{name}", None, None))
            return on_device(getattr(self._values, name)) if name != "shape" else self._values.shape
        if name in self._METHODS.split():
            method = getattr(np.ndarray, name)
            return lambda *arguments, **keywords: forwarded(f"ndarray.{name}", method, (self, *arguments), keywords)
        raise AttributeError(f"the stand-in's arrays have no {name!r}; add it if CuPy's have, and it does not wait")

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array is converted implicitly; use backend.to_host")

    def __array_function__(self, function, *rest):
        raise TypeError(f"numpy.{function.__name__} is given a device array; use backend.xp")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        return on_device(self._values[self._index(key)])

    def __setitem__(self, key, value):
        self._values[self._index(key)] = operand(value)

    @staticmethod
    def _index(key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, list | tuple | range) for part in parts):
            raise TypeError("a list as an index is uploaded each time; use a slice, or backend.to_device")
        if any(isinstance(part, DeviceArray) and part.dtype == bool for part in parts):
            Device.ledger.downloads += 1  # the host has to learn the size of the result
        # With an ellipsis, a single element is a view, as it is in CuPy.
        return unwrapped(parts if any(part is ... for part in parts) else (*parts, ...))

    def __float__(self):
        return float(self.item())

    def __int__(self):
        return int(self.item())

    def __bool__(self):
        return bool(self.item())

    def __repr__(self):
        return f"DeviceArray({self._values!r})"

    def item(self):
        return download(self).item()

    def tolist(self):
        return download(self).tolist()


def _add_operators():
    def unary(function):
        return lambda self: on_device(function(self._values))

    def binary(function, swapped=False):
        def method(self, other):
            pair = self._values, operand(other)
            return on_device(function(*(pair[::-1] if swapped else pair)))

        return method

    def in_place(function):
        def method(self, other):
            function(self._values, operand(other))
            return self

        return method

    for name in ("neg", "pos", "abs", "invert"):
        setattr(DeviceArray, f"__{name}__", unary(getattr(operator, name)))
    for name in ("lt", "le", "eq", "ne", "gt", "ge"):
        setattr(DeviceArray, f"__{name}__", binary(getattr(operator, name)))
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "rshift"):
        setattr(DeviceArray, f"__{name}__", binary(getattr(operator, f"__{name}__")))
        setattr(DeviceArray, f"__r{name}__", binary(getattr(operator, f"__{name}__"), swapped=True))
        setattr(DeviceArray, f"__i{name}__", in_place(getattr(operator, f"__i{name}__")))


_add_operators()
