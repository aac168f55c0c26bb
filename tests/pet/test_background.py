import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.background import from_delayeds


def test_randoms_follow_a_fall_off_that_the_map_lacks():
    """Two photons at any heights have their mid-point spread as a triangle."""
    grid, rng = SinogramGrid(32, 32, 50.0, 32, (-1.0, 1.0)), np.random.default_rng(0)
    triangle = 1 - abs(grid.z)
    delayeds = rng.poisson(np.broadcast_to(triangle[:, None, None], grid.shape)).astype(np.float32)
    found = from_delayeds(Backend(), delayeds, np.ones_like(delayeds), grid.mesh(), delayeds.sum())
    np.testing.assert_allclose(found.mean(axis=(1, 2)), triangle, atol=0.09)
    np.testing.assert_allclose(found.sum(), delayeds.sum(), rtol=1e-4)
