"""Point sources: sinograms whose events lie in thin tracks.

Held-out events would choose to smooth along θ, which widens a track where it is steep, and so draws a source out
tangentially. People scan points to see the resolution, so such events get a light penalty that is the same along each
axis. It need only be solved for where the tracks are.
"""

import math

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed
from rdsrebin._types import Array

_BESIDE = 1 / 40
"""How far from a track its surroundings begin, as a share of the s axis."""
_CONTRAST = 4
_MOST_EVENTS = 0.3
_STRENGTH = 0.05
"""λ, in units of the noise of a node on a track. In a volume, where a track is thin twice over, it is a third."""
_FAINT = 2e-3
"""A plane or a column is on a track if its squared density is this share of the largest,"""
_CROWDED = 0.1
"""or if its events find this many others at their node."""
_MARGIN = 2


def lie_in_tracks(backend: Backend, observed: Observed) -> bool:
    """Whether most events lie where the density is several times that a few nodes away along s, on both sides."""
    xp, (angles, bins) = backend.xp, observed.mesh.shape[-2:]
    folds = observed.folds.reshape(len(observed.folds), -1, angles, bins).sum(axis=1)
    blur = Regrid(backend, [(k, Taps.filter(observed.mesh.axes[k], (0.25, 0.5, 0.25))) for k in (-2, -1)])
    weight, total = blur(observed.sensitivity.reshape(-1, angles, bins).sum(axis=0)), folds.sum(axis=0)
    step, above = max(round(_BESIDE * bins), 3), 0.0
    for own in folds:  # An event must not count towards its own peak.
        here = blur(total - own)
        sides = [(xp.roll(here, k, axis=1) * weight, here * xp.roll(weight, k, axis=1)) for k in (step, -step)]
        peak = math.prod(mine > _CONTRAST * theirs for theirs, mine in sides)
        # Among sparse events peaks arise by chance, and no more often than troughs on one side.
        trough = sum(theirs > _CONTRAST * mine for theirs, mine in sides) / 2
        above += float((own * (peak - trough)).sum())
    return above > _MOST_EVENTS * observed.total


def light_lambda(observed: Observed) -> float:
    """Enough to bridge gaps, for knots on the nodes."""
    return _STRENGTH / 3 ** (observed.mesh.ndim - 2) * observed.event_weight * math.sqrt(max(observed.crowding(), 1))


def reach(backend: Backend, observed: Observed) -> tuple[Array, int]:
    """The planes of a volume that tracks pass through, and the columns at each end of s that none reaches."""
    pairs, counts = (backend.to_host(field.sum(axis=1)) for field in (observed.pairs(), observed.counts))

    def busy(across: int) -> Array:
        own = pairs.sum(axis=across)
        found = (own >= _FAINT * own.max()) | (own > _CROWDED * observed.event_weight * counts.sum(axis=across))
        return np.convolve(found, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > 0

    columns = busy(0)
    return np.flatnonzero(busy(1)), int((columns | columns[::-1]).argmax())
