"""Separable linear maps of float32 fields."""

from collections.abc import Iterable

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


class AxisMap:
    """One `Taps`, held on the device."""

    def __init__(self, backend: Backend, taps: Taps) -> None:
        self.backend, self.taps = backend, taps
        self.index, self.weight = (backend.to_device(table) for table in taps.packed)

    def __call__(self, field: Array, axis: int) -> Array:
        """Apply it along `axis`, which counts from the end and so is negative."""
        xp = self.backend.xp
        if self.taps.turned.any():
            field = xp.concatenate([field, field[..., ::-1]], axis=axis)
        spread = (-1,) + (1,) * (-1 - axis)
        return sum(
            xp.take(field, self.index[:, tap], axis=axis) * self.weight[:, tap].reshape(spread)
            for tap in range(self.index.shape[1])
        )


class Regrid:
    """Maps along several axes in turn. Axes count from the end, so leading axes are carried along."""

    def __init__(self, backend: Backend, steps: Iterable[tuple[int, Taps]]) -> None:
        self.backend = backend
        self.steps = [(axis, backend.tuned(AxisMap)(backend, taps)) for axis, taps in steps if not taps.is_identity]

    def __call__(self, field: Array) -> Array:
        """The mapped field; `field` itself where the map changes nothing."""
        for axis, step in self.steps:
            field = step(field, axis)
        return field

    def transposed(self) -> "Regrid":
        return Regrid(self.backend, [(axis, step.taps.transposed) for axis, step in reversed(self.steps)])
