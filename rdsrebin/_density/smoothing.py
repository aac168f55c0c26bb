"""The fair rival: smoothed counts over the smoothed sensitivity, with widths chosen on held-out events."""

import numpy as np
from scipy.optimize import minimize

from rdsrebin._backends.backend import Backend
from rdsrebin._density.gaussian import Blur, ratio
from rdsrebin._density.observed import Observed
from rdsrebin._density.sample import search_sample
from rdsrebin._density.validation import splits_of
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_NARROWEST = 0.25
"""In cells. A narrower kernel leaves the counts as they are."""


def smoothed(backend: Backend, observed: Observed, widths: Array) -> Array:
    """f of `Observed`, for a standard deviation in cells along each axis."""
    blur = Blur(backend, observed.mesh, np.diag(np.square(widths)))
    return ratio(backend, blur(observed.trues), blur(observed.sensitivity))


def tuned_widths(backend: Backend, observed: Observed, monitor: Monitor) -> Array:
    """The widths that score best on the same splits, and by the same measure, as the spline's λ."""
    sample, shares = search_sample(backend, observed)
    splits, shape, scores = splits_of(sample), np.array(sample.mesh.shape), dict[tuple[float, ...], float]()

    def score(octaves: Array) -> float:
        blur = Blur(backend, sample.mesh, np.diag(4.0**octaves))
        support, total = blur(splits[0].training.sensitivity), 0.0
        for split in splits:
            total += split.score(ratio(backend, blur(split.training.trues), support))
        scores[tuple(octaves)] = total
        monitor.progress("choosing the widths", len(scores))
        return total

    low, high = np.full(len(shape), np.log2(_NARROWEST)), np.log2(np.maximum(shape / 2, 1))
    start = min((np.minimum(octave, high - 1) for octave in np.arange(-1, high.max() - 1.5)), key=score, default=low)
    options = {"initial_simplex": start + np.eye(len(shape) + 1, len(shape)), "xatol": 0.08, "fatol": np.inf}
    best = minimize(score, start, method="Nelder-Mead", bounds=list(zip(low, high, strict=True)), options=options).x

    finer = np.array(observed.mesh.shape) / shape * shares
    return np.sqrt(finer**2 * 4.0**best + (finer**2 - 1) / 6)  # sharing counts among fewer nodes blurred them too
