"""The paper's two baselines, a histogram and a kernel estimate. Each event counts as 1 / sensitivity.

Both give f of `Observed` on its own mesh, and both divide by the share of a bin or kernel that was measured at all.
That share is 1, as in the paper, except in gaps and at the edges of the domain. Widths are in cells of the mesh.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._density.gaussian import Blur, ratio
from rdsrebin._density.observed import Observed
from rdsrebin._types import Array


def histogram_edges(backend: Backend, observed: Observed, rule: str) -> list[Array]:
    """For each axis, the edges of bins that are whole cells, and as equal as that allows.

    `rule` is "fd" (Freedman-Diaconis), "sturges", or "auto" for the narrower of the two, which is the paper's choice.
    """
    events, edges = max(observed.total / observed.event_weight, 1.0), []
    for axis, size in enumerate(observed.mesh.shape):
        profile = _marginal(backend, observed.counts, (axis,))
        low, high = np.interp([0.25, 0.75], np.cumsum([0, *profile]) / profile.sum(), np.arange(size + 1))
        widths = {
            "fd": 2 * (high - low) / events ** (1 / 3),
            "sturges": (np.ptp(np.flatnonzero(profile)) + 1) / (math.log2(events) + 1),
        }
        bins = math.ceil(size / max(widths.get(rule, min(widths.values())), 1))
        edges.append(np.rint(np.linspace(0, size, bins + 1)).astype(int))
    return edges


def histogram(backend: Backend, observed: Observed, edges: list[Array]) -> Array:
    """Constant on each bin; 0 on one that was never measured."""
    members = []
    for along in edges:
        bin_of_cell = np.repeat(np.arange(len(along) - 1), np.diff(along))[:, None]
        members.append(Taps(bin_of_cell, bin_of_cell < 0, np.ones(bin_of_cell.shape), len(along) - 1))
    spread = Regrid(backend, enumerate(members, -len(edges)))
    events, measured = map(spread.transposed(), _corrected(backend, observed))
    return spread(backend.xp.maximum(events, 0) / backend.xp.maximum(measured, 1))


def scott_covariance(backend: Backend, observed: Observed) -> Array:
    """The kernel's (d, d) covariance by Scott's rule for weighted events, as `scipy.stats.gaussian_kde` has it."""
    inverse, ndim = _inverse(backend, observed.sensitivity), observed.mesh.ndim
    mass = observed.counts * inverse
    total = float(mass.sum(dtype=np.float64))
    effective = total**2 / (observed.event_weight * float((mass.astype(np.float64) * inverse).sum()))
    profiles = [_marginal(backend, mass, (axis,)) / total for axis in range(ndim)]
    offsets = [np.arange(len(profile)) - profile @ np.arange(len(profile)) for profile in profiles]
    covariance = np.empty((ndim, ndim))
    for i, j in combinations_with_replacement(range(ndim), 2):
        joint = np.diag(profiles[i]) if i == j else _marginal(backend, mass, (i, j)) / total
        covariance[i, j] = covariance[j, i] = offsets[i] @ joint @ offsets[j]
    return covariance * effective / max(effective - 1, 1) * max(effective, 1) ** (-2 / (ndim + 4))


def kde(backend: Backend, observed: Observed, covariance: Array) -> Array:
    """The binned Gaussian kernel estimate. It fades to 0 far from all that was measured."""
    return ratio(backend, *map(Blur(backend, observed.mesh, covariance), _corrected(backend, observed)))


def _corrected(backend: Backend, observed: Observed) -> tuple[Array, Array]:
    """The true events over their sensitivity, and 1 where there is any sensitivity."""
    events = _inverse(backend, observed.sensitivity)
    events *= observed.trues
    return events, (observed.sensitivity > 0).astype(np.float32)


def _inverse(backend: Backend, weight: Array) -> Array:
    inverse = backend.xp.maximum(weight, np.float32(1e-30))
    return backend.xp.divide(weight > 0, inverse, out=inverse)


def _marginal(backend: Backend, field: Array, kept: tuple[int, ...]) -> Array:
    """The sum over all other axes, as float64 on the host."""
    return backend.to_host(field.sum(axis=tuple(set(range(field.ndim)) - set(kept)), dtype=np.float64))
