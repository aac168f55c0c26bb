"""Whether activity lies outside the radius of the field of view, where an image cannot put it.

Scatter and randoms also give lines beyond the radius, but thinly and evenly. Activity gives, from some direction, a
density in s that is a good part of the mean density within the radius, and well above that of the outermost lines.
"""

import math

import numpy as np

from rdsrebin._backends.array.events import lines
from rdsrebin._events import Chunk
from rdsrebin._monitor import Monitor

_SECTORS = 12
_STRIP, _RIM = 0.1, 0.03
"""The widths in s, over the radius, of the cells outside it and of the outermost lines."""
_LEAST_SHARE = 0.01
_LEAST_DENSITY = 0.3
_MOST_EVENTS = 1 << 16


def warn_of_activity_outside(sample: Chunk, radius_mm: float, monitor: Monitor) -> None:
    """Judges by the first events, less their delayeds."""
    sample = {name: values[:_MOST_EVENTS] for name, values in sample.items()}
    with np.errstate(all="ignore"):
        theta, s, _ = lines(np, sample)
    weight = np.where(sample.get("delayed", False), -1.0, 1.0) * sample.get("weight", np.ones(len(s)))
    usable = np.isfinite(theta + s + weight)
    distance, turn, weight = np.abs(s[usable]) / radius_mm, (theta + math.pi * (s < 0))[usable], weight[usable]
    outside = distance > 1
    inside = weight[~outside].sum()
    if not inside > 0 or weight[outside].sum() < _LEAST_SHARE * inside or not outside.any():
        return
    reach = float(np.quantile(distance, 0.999))
    floor = max(weight[(distance > reach - _RIM) & (distance <= reach)].sum() / _RIM, 0)
    strip = np.minimum((distance[outside] - 1) / _STRIP, 100).astype(int)
    cell = strip * _SECTORS + (turn[outside] * _SECTORS / (2 * math.pi)).astype(int) % _SECTORS
    surely = np.bincount(cell, weight[outside]) - 3 * np.sqrt(np.bincount(cell, weight[outside] ** 2))
    if surely.max() * _SECTORS / _STRIP - floor > _LEAST_DENSITY * inside:
        monitor.warn(
            f"There is activity outside the radius of {radius_mm:g} mm: {weight[outside].sum() / weight.sum():.0%} of "
            "the first events miss the field of view. That activity's other events stay in the sinogram, "
            "so an image comes out too high, most of all at its rim. Raise --radius."
        )
