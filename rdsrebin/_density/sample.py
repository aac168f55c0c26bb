"""The part of the events on which settings are tried: few enough nodes to be quick, where the error is decided."""

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.map_noise import with_independent_folds
from rdsrebin._density.observed import Observed

_EVENTS_IN_A_NODE = 0.4
"""Where the events are, a node holds at least this many. They cannot show finer detail."""
_QUICK_NODES = 1 << 17
_MOST_NODES = 1 << 20
"""A larger volume is searched on its busiest slab."""
_LEAST_PLANES = 16
_IDLE = 0.01
"""The share of the squared density that may be left out at the ends of a volume's last axis."""
_MARGIN = 3


def search_sample(backend: Backend, observed: Observed) -> tuple[Observed, tuple[float, ...]]:
    """The events on a mesh small enough to search, and the share of each axis that it covers."""
    mesh = observed.mesh
    if mesh.size > _QUICK_NODES:
        mesh = mesh.halved(max(mesh.size * observed.crowding() / _EVENTS_IN_A_NODE, _QUICK_NODES))
    sample = observed.on(backend, mesh).busiest(backend, max(_MOST_NODES * mesh.shape[0] // mesh.size, _LEAST_PLANES))
    if mesh.ndim > 2 and sample.mesh.size > _QUICK_NODES and mesh.axes[-1].boundary == "constant":
        sample = _without_idle_ends(backend, sample)
    shares = tuple(part / whole for part, whole in zip(sample.mesh.shape, mesh.shape, strict=True))
    return with_independent_folds(backend, sample), shares


def _without_idle_ends(backend: Backend, observed: Observed) -> Observed:
    """Both ends of the last axis lose the same length, as a flip requires."""
    pairs = backend.to_host(observed.pairs().reshape(-1, observed.mesh.shape[-1]).sum(axis=0))
    idle = int(np.searchsorted(np.cumsum(pairs + pairs[::-1]), _IDLE * pairs.sum())) - _MARGIN
    return observed.trimmed(min(idle, 3 * len(pairs) // 8)) if idle > len(pairs) // 16 else observed
