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
_GAINS = (-0.667, -0.621, -0.537), (6.0, 3.77, 2.09)
"""For second differences of white noise, as neighbours get 0, 1/16 and 1/8 of it: their correlation and variance."""
_MOST_VARIANCE = 0.25


def with_independent_folds(backend: Backend, observed: Observed) -> Observed:
    """The same counts, shared among the folds so that the map's noise does not pass from one to another."""
    xp, mesh, folds = backend.xp, observed.mesh, observed.folds
    views = [observed.pooled()]
    if mesh.ndim == 3:  # One map may serve all slices.
        plane = observed.trues.sum(axis=0)[None], observed.sensitivity.sum(axis=0)
        views.append(Observed(Mesh(mesh.axes[1:]), *plane, None, observed.event_weight))
    for seed, view in enumerate(views):
        if variance := noise_variance(backend, view):
            white = np.random.default_rng(seed).standard_normal((len(folds), *view.mesh.shape), np.float32)
            noise = _filter(backend, view.mesh, (0.125, 0.75, 0.125))(backend.to_device(white))
            noise = noise.reshape(len(folds), -1, *view.mesh.shape[1 - mesh.ndim :]) if seed else noise
            folds = folds * xp.exp(math.sqrt(len(folds) * variance) * noise)
    if folds is observed.folds:
        return observed
    return replace(observed, folds=folds * (observed.counts / xp.maximum(folds.sum(axis=0), np.float32(1e-30))))


def noise_variance(backend: Backend, observed: Observed) -> float:
    """That of ε, as white noise on the nodes; 0 unless the events plainly show it."""
    mesh, found = observed.mesh, 0.0
    if not float(observed.sensitivity.min()) < 0.999 * float(observed.sensitivity.max()):
        return 0.0
    for scale in (scale for scale in _SCALES if min(mesh.shape) >= _LEAST_NODES * scale):
        coarse = observed.on(backend, mesh.resized([size // scale for size in mesh.shape]))
        found = _rough_variance(backend, coarse) * mesh.size / coarse.mesh.size or found
    return min(found, _MOST_VARIANCE)


def _rough_variance(backend: Backend, observed: Observed) -> float:
    """Var(ε) from Var(H ε). H takes second differences along every axis in turn, and so ignores all that is smooth."""
    xp, weight, trues = backend.xp, observed.sensitivity, observed.trues
    blur, rough = (_filter(backend, observed.mesh, taps) for taps in ((0.25, 0.5, 0.25), (1.0, -2.0, 1.0)))
    local, level = blur(weight), blur(trues)
    dim = weight <= xp.maximum(0.2 * local, 1e-4 * weight.max())
    weight = xp.where(dim, weight.max(), weight)
    pattern, used = rough(xp.log(weight)), (blur(dim.astype(np.float32)) == 0) & (blur(observed.counts) > 0)
    if not used.any():
        return 0.0
    used &= abs(pattern) < _CALM * np.median(backend.to_host(abs(pattern[used])))
    terms = (-rough(trues / weight) * local * pattern)[used].astype(np.float64)
    level = level[used].astype(np.float64)
    if not float(terms.sum()) > _SIGMAS * math.sqrt(float(terms @ terms)) or not float(level.sum()) > 0:
        return 0.0
    variance = min(float(terms.sum()), float((level * pattern[used] ** 2).sum())) / float(level.sum())
    for axis in range(pattern.ndim):  # On a lattice the noise reaches the nodes unblurred.
        both = used & xp.roll(used, 1, axis=axis)
        one, other = pattern[both], xp.roll(pattern, 1, axis=axis)[both]
        variance /= float(np.interp(float(one @ other) / (float(one @ one) + 1e-30), *_GAINS))
    return variance


def _filter(backend: Backend, mesh: Mesh, taps: tuple[float, ...]) -> Regrid:
    return Regrid(backend, [(k, Taps.filter(axis, taps)) for k, axis in enumerate(mesh.axes, -mesh.ndim)])
