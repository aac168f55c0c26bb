"""The step on a likelihood in one kernel, and that on total variation in two: the duals, then the image."""

import numpy as np

from rdsrebin._backends.array.variation import Likelihood, Variation
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array


def ascend(backend: Backend, projection: Array, dual: Array, step: Array, data: Likelihood) -> None:
    """See `array.variation.ascend`."""
    launch(backend, "poisson_dual", dual.size, projection, dual, step, *data)


def descend(
    backend: Backend, image: Array, step: Array, gradient: Array, change: Array, lead: float, penalty: Variation
) -> None:
    """See `array.variation.descend`."""
    flux = backend.xp.empty((4, *image.shape), np.float32)
    launch(backend, "variation_duals", image.size, flux, image, *penalty, *image.shape[1:])
    launch(backend, "variation_image", image.size, image, gradient, step, change, lead, flux, *image.shape[1:])
