"""The LORs that graze a flat end of the µ-map, as a phantom has them.

Along such an LOR, ∫µ falls from the body's whole width to nothing within a slice. No one factor then suits its cell,
and a fraction of a mm in the place of the map's end changes the factor by tens of percent.
"""

import numpy as np

from rdsrebin._pet.model.lors import Lors
from rdsrebin._types import Array

_ABRUPT = 0.5
"""Of the most matter in any slice: how much a flat end loses over two slices."""
_GRAZING = 0.5
"""An LOR grazes if raising it by a slice changes its ∫µ by more than this."""
_LEAST_KEPT = 0.2
"""Of the acceptance at an end's height. Near the detector's ends there are few steeper LORs to take over."""
_POINTS = 89


def grazing_rows(lors: Lors, matter: Array) -> Array:
    """bool for each row, from µ in 1/mm on the LORs' slices, as (z, x, y)."""
    bore, image, step = lors.bore, lors.image, lors.slope_step
    assert bore
    amounts, (slope, _, plane), z = matter.sum(axis=(1, 2)), lors.rows, lors.planes.z
    steepest = abs(lors.slopes) + step / 2
    chord = np.array([[-1.0], [1.0]]) * bore.radius_mm.mean()
    found = np.zeros(len(plane), bool)
    for end in 1 + np.flatnonzero(abs(amounts[2:] - amounts[:-2]) > _ABRUPT * amounts.max()):
        near = matter[end - 1 : end + 2]
        mu = float(np.square(near).sum() / near.sum())
        accepted = bore.acceptance(chord, z[end], lors.slopes, image.thickness_mm, step, 0, _POINTS)[:, 0]
        steeper = (steepest > steepest[:, None] + step / 2) @ accepted
        grazes = (_GRAZING * steepest < mu * image.thickness_mm) & (steeper > _LEAST_KEPT * accepted.sum())
        passes = abs(z[plane] - z[end]) < (steepest[slope] * image.width_mm + image.thickness_mm) / 2
        found |= grazes[slope] & passes
    return found
