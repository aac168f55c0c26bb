"""The step on total variation in two kernels: the duals, then the image."""

import numpy as np

from rdsrebin._backends.array.variation import Variation
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import launch
from rdsrebin._types import Array


def descend(
    backend: Backend, image: Array, step: Array, gradient: Array, change: Array, lead: float, penalty: Variation
) -> None:
    """See `array.variation.descend`."""
    flux = backend.xp.empty((4, *image.shape), np.float32)
    launch(backend, "variation_duals", image.size, flux, image, *penalty, *image.shape[1:])
    launch(backend, "variation_image", image.size, image, gradient, step, change, lead, flux, *image.shape[1:])
