"""Slabs of a volume, with z as the vector axis."""

import numpy as np

from rdsrebin._backends.array import oblique as reference
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array

_LANES = 8


class Slabs(reference.Slabs):
    """See `array.oblique.Slabs`."""

    def forward(self, image: Array) -> Array:
        columns = self._columns(len(image))
        native.call("oblique.to_columns", np.ascontiguousarray(image).reshape(len(image), -1), columns)
        out = np.empty((self.views, self.slabs, len(image), self.bins), np.float32)

        def work(span: tuple[int, int]) -> None:
            native.call("oblique.forward", columns, *self._geometry(), self._scratch(len(image)), out, *span)

        self.backend.map(work, self.backend.spans(self.views))
        return out

    def adjoint(self, values: Array) -> Array:
        values, slices = np.ascontiguousarray(values), values.shape[2]

        def work(span: tuple[int, int]) -> Array:
            columns = self._columns(slices)
            native.call("oblique.adjoint", columns, *self._geometry(), self._scratch(slices), values, *span)
            return columns

        columns, *others = self.backend.map(work, self.backend.spans(self.views, least=2))
        for other in others:
            columns += other
        image = np.empty((slices, self.size, self.size), np.float32)
        native.call("oblique.from_columns", columns, image.reshape(slices, -1))
        return image

    def _geometry(self) -> tuple[Array, int, float]:
        return self.directions, self.size, reference.NUDGE

    def _columns(self, slices: int) -> Array:
        """Zeros for (pixels, z), with z filled up to whole vectors."""
        columns = native.aligned_empty((self.size**2, slices + -slices % _LANES * (slices > 1)))
        columns[:] = 0
        return columns

    def _scratch(self, slices: int) -> Array:
        """For (slabs, bins, z), with two bins at each end for what falls beyond them."""
        return native.aligned_empty((self.slabs, self.bins + 4, slices + -slices % _LANES * (slices > 1)))
