"""Slabs of a volume, with a thread for each value that it fills."""

from functools import cached_property
from typing import Any

import numpy as np

from rdsrebin._backends.array import oblique as reference
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array


class Slabs(reference.Slabs):
    """See `array.oblique.Slabs`."""

    def forward(self, image: Array) -> Array:
        out = self.backend.xp.zeros((self.views, self.slabs, len(image), self.bins), np.float32)
        launch(self.backend, "slabs_forward", out.size // self.slabs, out, image, len(image), *self._geometry)
        return out

    def adjoint(self, values: Array) -> Array:
        image = self.backend.xp.empty((values.shape[2], self.size, self.size), np.float32)
        launch(self.backend, "slabs_back", image.size, image, values, len(image), *self._geometry)
        return image

    @cached_property
    def _geometry(self) -> tuple[Any, ...]:
        return self.backend.to_device(self.directions), self.views, self.bins, self.size, self.slabs, reference.NUDGE
