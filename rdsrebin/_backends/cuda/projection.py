"""The projector, with a thread for each bin or pixel that it fills."""

import numpy as np

from rdsrebin._backends.array.projection import inscribed_disc
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array


class Projector:
    """See `array.projection.Projector`."""

    def __init__(self, backend: Backend, theta: Array, bins: int, size: int, pixel: float) -> None:
        self.backend, self.views, self.bins, self.size = backend, len(theta), bins, size
        cosine, sine = backend.to_device(pixel * np.stack([np.cos(theta), np.sin(theta)]), np.float32)
        margin = backend.to_device((size - inscribed_disc(size).sum(axis=1)) // 2, np.int32)
        self._geometry = cosine, sine, margin, self.views, bins, size

    def forward(self, images: Array) -> Array:
        return self._run("project_forward", images, (self.views, self.bins))

    def adjoint(self, views: Array) -> Array:
        return self._run("project_back", views, (self.size, self.size))

    def _run(self, kernel: str, sources: Array, shape: tuple[int, int]) -> Array:
        out = self.backend.xp.empty((len(sources), *shape), np.float32)
        launch(self.backend, kernel, out.size, out, sources, *self._geometry)
        return out
