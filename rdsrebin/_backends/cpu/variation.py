"""The step on total variation in one pass over each plane."""

import numpy as np

from rdsrebin._backends.array.variation import Variation
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


def descend(
    backend: Backend, image: Array, step: Array, gradient: Array, change: Array, lead: float, penalty: Variation
) -> None:
    """See `array.variation.descend`."""
    bound, normal, dual, dual_step, axial_bound, axial_dual = penalty

    def between_planes(rows: tuple[int, int]) -> None:
        native.call("variation.axial", image, gradient, change, float(lead), dual_step, axial_bound, axial_dual, *rows)

    def within_planes(planes: tuple[int, int]) -> None:
        flux = np.zeros((2, 3, image.shape[2] + 1), np.float32)
        native.call("variation.planar", image, step, change, bound, normal, dual, dual_step, flux, *planes)

    backend.map(between_planes, backend.spans(image.shape[1], least=(1 << 17) * image.shape[1] // image.size))
    backend.map(within_planes, backend.spans(len(image)))
