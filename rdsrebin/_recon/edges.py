"""Eases total variation at the edges that an image already shows, which gives them back their contrast."""

import numpy as np

from rdsrebin._backends.array.variation import corner_gradient
from rdsrebin._recon.solver import PoissonTv, typical
from rdsrebin._types import Array


def ease_edges(solver: PoissonTv, threshold: float, blur: float, coherence: float = 0.0) -> None:
    """Scale the penalty by 1 / (1 + edge / (threshold × a typical edge)): one step towards a logarithmic penalty.

    Args:
        blur: the width in pixels of the Gaussian through which edges are seen.
        coherence: if not 0, the width over which an edge's direction is averaged. The penalty is then eased across
            the edge alone, and goes on smoothing along it.
    """
    backend, xp, canvas = solver.backend, solver.backend.xp, solver.canvas
    image = canvas.smooth(backend, solver.image, blur)
    rim = ((0, 0), (1, 1), (1, 1))
    along_x, along_y = (xp.pad(part, rim) * solver.noise for part in corner_gradient(image)[:2])
    tensor = [along_x * along_x, along_x * along_y, along_y * along_y]
    xx, xy, yy = [canvas.smooth(backend, part, coherence) for part in tensor] if coherence else tensor
    spread = xp.hypot((xx - yy) / 2, xy)
    strongest = xp.sqrt((xx + yy) / 2 + spread)
    scale = np.float32(threshold) * typical(strongest)

    def eased(edge: Array) -> Array:
        return 1 / (1 + edge / scale)

    solver.softening = eased(xp.sqrt(xp.maximum((xx + yy) / 2 - spread, 0)) if coherence else strongest)
    length = xp.sqrt(xp.maximum(1 - eased(strongest) / solver.softening, 0))
    angle = xp.arctan2(2 * xy, xx - yy) / 2
    solver.normal = xp.stack([length * xp.cos(angle), length * xp.sin(angle)])
    axial = abs(image[1:] - image[:-1]) * solver.noise[1:, 1:, 1:] * np.float32(canvas.axial(len(image)))
    solver.axial_softening = eased(axial)
