"""The steps on a likelihood and on total variation, each in one pass over memory."""

import numpy as np

from rdsrebin._backends.array.variation import Likelihood, Variation
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import native
from rdsrebin._types import Array


def ascend(backend: Backend, projection: Array, dual: Array, step: Array, data: Likelihood) -> None:
    """See `array.variation.ascend`."""
    background = dual[:0] if data.background is None else data.background
    fields = [field.reshape(-1) for field in (projection, dual, step, data.counts, data.sensitivity, background)]
    backend.map(
        lambda span: native.call("variation.poisson", *(field[slice(*span)] for field in fields), float(data.floor)),
        backend.spans(dual.size, least=1 << 17),
    )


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
