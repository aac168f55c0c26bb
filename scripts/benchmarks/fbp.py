"""FBP of a 512 × 512 sinogram, against scikit-image."""

import numpy as np
from benchmarks.tools import Figures, least_seconds
from skimage.transform import iradon

from rdsrebin._backends.choice import choose_backend
from rdsrebin._recon.fbp import filtered_back_projection


def measure() -> Figures:
    sinogram, theta = np.random.default_rng(0).random((512, 512), np.float32), np.arange(512) * np.pi / 512
    backend = choose_backend()
    ours = least_seconds(lambda: filtered_back_projection(backend, sinogram[None], theta, 512), 20)
    yield f"× faster than iradon ({ours:.4f} s)", least_seconds(lambda: iradon(sinogram.T, np.degrees(theta)), 3) / ours
