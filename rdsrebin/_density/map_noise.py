"""Noise in a sensitivity map, which every fold shares, so that held-out scores take it for structure.

With a map w = ξ (1 + ε), the ratio counts / w holds −ε. The activity knows nothing of the map, so for a high-pass H

    Cov(H log w, H (counts / w) / (counts / w)) = −Var(H ε)

whatever true pattern ξ has. Giving the K folds the factors 1 + ω_k − mean(ω), with ω of K times the variance of ε,
then leaves their errors uncorrelated and their sum as it was.
"""

import math
from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._density.observed import Observed

_SCALES = (1, 2, 4)
"""In nodes. The coarsest that shows the noise counts, since a map's bins may be wider than the nodes."""
_LEAST_NODES = 12
_SIGMAS = 6
_CALM = 4.5
"""Of the median. Where the map is rougher than this it has an edge, which says little of its noise."""
_SPREADS, _CORRELATIONS, _GAINS = (0, 1 / 16, 1 / 8), (-0.667, -0.621, -0.537), (6.0, 3.77, 2.09)
"""The share of a bin's noise that each next node gets, and the correlation and variance of its second differences."""
_MOST_VARIANCE = 0.25


def with_independent_folds(backend: Backend, observed: Observed) -> Observed:
    """The same counts, shared among the folds so that the map's noise does not pass from one to another."""
    xp, mesh, folds = backend.xp, observed.mesh, observed.folds
    views = [observed.pooled()]
    if mesh.ndim == 3:  # One map may serve all slices.
        plane = observed.trues.sum(axis=0)[None], observed.sensitivity.sum(axis=0)
        views.append(Observed(Mesh(mesh.axes[1:]), *plane, None, observed.event_weight))
    for seed, view in enumerate(views):
        variance, spread = map_noise(backend, view)
        if variance:
            white = np.random.default_rng(seed).standard_normal((len(folds), *view.mesh.shape), np.float32)
            noise = _filter(backend, view.mesh, (spread, 1 - 2 * spread, spread))(backend.to_device(white))
            noise = noise.reshape(len(folds), -1, *view.mesh.shape[1 - mesh.ndim :]) if seed else noise
            folds = folds * xp.exp(math.sqrt(len(folds) * variance) * noise)
    if folds is observed.folds:
        return observed
    return replace(observed, folds=folds * (observed.counts / xp.maximum(folds.sum(axis=0), np.float32(1e-30))))


def map_noise(backend: Backend, observed: Observed) -> tuple[float, float]:
    """The variance of ε as white noise on the nodes, which is 0 unless the events plainly show it; and its spread."""
    mesh, variance, spread = observed.mesh, 0.0, _SPREADS[-1]
    if not float(observed.sensitivity.min()) < 0.999 * float(observed.sensitivity.max()):
        return variance, spread
    for scale in (scale for scale in _SCALES if min(mesh.shape) >= _LEAST_NODES * scale):
        coarse = observed.on(backend, mesh.resized([size // scale for size in mesh.shape]))
        if found := _finest_noise(backend, coarse):
            variance, spread = found[0] * mesh.size / coarse.mesh.size, found[1] if scale == 1 else spread
    return min(variance, _MOST_VARIANCE), spread


def _finest_noise(backend: Backend, observed: Observed) -> tuple[float, float] | None:
    """`map_noise` from Var(H ε). H takes second differences along every axis in turn, so it ignores what is smooth."""
    xp, weight, trues = backend.xp, observed.sensitivity, observed.trues
    blur, rough = (_filter(backend, observed.mesh, taps) for taps in ((0.25, 0.5, 0.25), (1.0, -2.0, 1.0)))
    local, level = blur(weight), blur(trues)
    dim = weight <= xp.maximum(0.2 * local, 1e-4 * weight.max())
    weight = xp.where(dim, weight.max(), weight)
    pattern, used = rough(xp.log(weight)), (blur(dim.astype(np.float32)) == 0) & (blur(observed.counts) > 0)
    if not used.any():
        return None
    used &= abs(pattern) < _CALM * np.median(backend.to_host(abs(pattern[used])))
    terms = (-rough(trues / weight) * local * pattern)[used].astype(np.float64)
    level = level[used].astype(np.float64)
    if not float(terms.sum()) > _SIGMAS * math.sqrt(float(terms @ terms)) or not float(level.sum()) > 0:
        return None
    variance = min(float(terms.sum()), float((level * pattern[used] ** 2).sum())) / float(level.sum())
    correlations = []
    for axis in range(pattern.ndim):  # On a lattice the noise reaches the nodes unblurred.
        both = used & xp.roll(used, 1, axis=axis)
        one, other = pattern[both], xp.roll(pattern, 1, axis=axis)[both]
        correlations.append(float(one @ other) / (float(one @ one) + 1e-30))
    gains, spreads = (np.interp(correlations, _CORRELATIONS, values) for values in (_GAINS, _SPREADS))
    return variance / float(gains.prod()), float(spreads.mean())


def _filter(backend: Backend, mesh: Mesh, taps: tuple[float, ...]) -> Regrid:
    return Regrid(backend, [(k, Taps.filter(axis, taps)) for k, axis in enumerate(mesh.axes, -mesh.ndim)])
