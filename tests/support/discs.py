"""A phantom of discs that no flip or turn leaves unchanged, with its exact sinogram and image."""

import numpy as np

RADIUS = 100.0
DISCS = [(-12.0, -25.0, 42.0, 1.0), (48.0, 20.0, 14.0, 3.0), (-20.0, 55.0, 9.0, 5.0)]
"""x, y, radius and events per mm²."""


def chords(grid, discs=DISCS, finer=8):
    """Line integrals, averaged across each bin of s, for one slice."""
    s = (np.arange(grid.bins * finer) + 0.5) * grid.bin_width_mm / finer - grid.radius_mm
    cos, sin = np.cos(grid.theta)[:, None], np.sin(grid.theta)[:, None]
    total = sum(2 * v * np.sqrt(np.maximum(r**2 - (s - x * cos - y * sin) ** 2, 0)) for x, y, r, v in discs)
    return total.reshape(grid.angles, grid.bins, finer).mean(axis=2)


def sinogram(grid, discs=DISCS):
    """Expected events in each bin."""
    return (chords(grid, discs) * grid.bin_width_mm / grid.angles).astype(np.float32)


def centres(size, radius=RADIUS):
    axis = (np.arange(size) + 0.5) * 2 * radius / size - radius
    return axis[:, None], axis[None, :]


def image(size, discs=DISCS, radius=RADIUS, finer=4):
    """Events per mm², indexed (x, y)."""
    u, v = centres(size * finer, radius)
    total = sum(value * (np.hypot(u - x, v - y) < r) for x, y, r, value in discs)
    return total.reshape(size, finer, size, finer).mean(axis=(1, 3))


def relative_error(estimate, truth):
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
