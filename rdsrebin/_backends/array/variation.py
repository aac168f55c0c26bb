"""Total variation of images (z, x, y), and one primal-dual step on it and a Poisson likelihood.

In a plane the gradient is taken at each corner where four pixels meet, which favours no direction. It has three
parts: along x, along y, and the chequerboard that those two miss. Differences along z are a term of their own:

    Σ_corners bound · ‖M g‖  +  Σ_voxels axial_bound · |image[z + 1] − image[z]|

M is the identity, or shrinks g across a known edge: with v = `normal`, it maps (g_x, g_y) to g − v (v · g), and
multiplies the chequerboard by 1 − ‖v‖².
"""

from typing import NamedTuple

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array


class Variation(NamedTuple):
    """The penalty and its dual variables, as float32 on the device.

    Corner arrays are (z, x + 1, y + 1): corner (i, j) touches pixels i − 1 and i, j − 1 and j. The rim is unused.
    """

    bound: Array
    """Corners."""
    normal: Array
    """(2, corners), no longer than 1."""
    dual: Array
    """(3, corners)."""
    dual_step: Array
    """Corners. Along z, a voxel takes that of the corner with its own indices."""
    axial_bound: Array
    """(z − 1, x, y)."""
    axial_dual: Array


class Likelihood(NamedTuple):
    """Poisson counts of mean `sensitivity · (A x + floor) + background`. Arrays are float32 on the device."""

    counts: Array
    sensitivity: Array
    background: Array | None
    floor: float


def ascend(backend: Backend, projection: Array, dual: Array, step: Array, data: Likelihood) -> None:
    """A proximal step of `step` × sensitivity on the likelihood's dual. `projection`, A x, becomes its change."""
    counts, sensitivity, background, floor = data
    mean = sensitivity * (projection + np.float32(floor))
    slack = sensitivity - dual - step * (mean if background is None else mean + background)
    new = sensitivity - (slack + backend.xp.sqrt(slack * slack + 4 * step * sensitivity * counts)) / 2
    projection[...] = new - dual
    dual[...] = new


def corner_gradient(image: Array) -> tuple[Array, Array, Array]:
    """The three parts at the inner corners, each (z, x − 1, y − 1). As an operator its norm is 2."""
    a, b, c, d = image[:, :-1, :-1], image[:, :-1, 1:], image[:, 1:, :-1], image[:, 1:, 1:]
    return (c + d - a - b) / 2, (b + d - a - c) / 2, (a + d - b - c) / 2


def descend(
    backend: Backend, image: Array, step: Array, gradient: Array, change: Array, lead: float, penalty: Variation
) -> None:
    """Update the penalty's duals, add `change` to the data's `gradient`, and step the image down, all in place.

    Both terms are extrapolated, as the primal-dual method asks: the penalty by one step, the data by `lead` changes.
    The image stays non-negative. `change` is overwritten.
    """
    xp, inner = backend.xp, (..., slice(1, -1), slice(1, -1))
    gradient += change
    change *= np.float32(lead)
    change += gradient

    if len(image) > 1:
        steps = xp.minimum(penalty.dual_step[1:, :-1, :-1], penalty.dual_step[:-1, :-1, :-1])
        moved = penalty.axial_dual + steps * (image[1:] - image[:-1])
        axial = xp.clip(moved, -penalty.axial_bound, penalty.axial_bound)
        change[1:] += 2 * axial - penalty.axial_dual
        change[:-1] -= 2 * axial - penalty.axial_dual
        penalty.axial_dual[...] = axial

    normal, old = penalty.normal[inner], penalty.dual[inner]
    new = old + penalty.dual_step[inner] * xp.stack(_shrunk(normal, *corner_gradient(image)))
    new *= xp.minimum(penalty.bound[inner] / (xp.sqrt((new**2).sum(axis=0)) + np.float32(1e-30)), 1)
    along_x, along_y, chequer = _shrunk(normal, *(new - old / 2))
    old[...] = new
    change[:, :-1, :-1] += chequer - along_x - along_y
    change[:, :-1, 1:] += along_y - along_x - chequer
    change[:, 1:, :-1] += along_x - along_y - chequer
    change[:, 1:, 1:] += along_x + along_y + chequer
    xp.maximum(image - step * change, 0, out=image)


def _shrunk(normal: Array, along_x: Array, along_y: Array, chequer: Array) -> tuple[Array, Array, Array]:
    """M, which is symmetric."""
    u, v = normal
    across = u * along_x + v * along_y
    return along_x - u * across, along_y - v * across, chequer * (1 - u * u - v * v)
