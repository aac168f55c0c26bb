"""How much of each term to add to a prediction: least squares on held-out events, shrunk by empirical Bayes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import Observed
from rdsrebin._types import Array

_ROUNDS = 16


@dataclass(frozen=True)
class NormalEquations:
    """On the host: `gram @ amounts` is `moments`, up to noise of covariance `noise`. Folds add."""

    kinds: Sequence[str]
    """Of each term."""
    gram: Array
    moments: Array
    noise: Array

    @classmethod
    def of(
        cls, backend: Backend, base: Array, terms: Sequence[tuple[str, Array]], held_out: Observed
    ) -> "NormalEquations":
        """From a prediction of f and terms, each with its kind, that owe nothing to these events."""
        rows = backend.xp.stack([values.ravel() for _, values in terms]).astype(np.float64)
        weight = held_out.sensitivity.ravel()
        mean = weight * base.ravel() + (0 if held_out.background is None else held_out.background.ravel())
        variance = held_out.event_weight * (abs(mean) + held_out.counts.ravel()) / 2
        sums = (rows * weight) @ rows.T, rows @ (held_out.counts.ravel() - mean), (rows * variance) @ rows.T
        return cls([kind for kind, _ in terms], *map(backend.to_host, sums))


def amounts(folds: Sequence[NormalEquations]) -> Array:
    """The posterior mean. Terms of one kind share a prior variance around 0, which the evidence sets itself.

    A kind that does not help gets a variance near 0 and drops out (MacKay's fixed-point rule).
    """
    gram, moments, noise = (sum(getattr(fold, name) for fold in folds) for name in ("gram", "moments", "noise"))
    scale = 1 / np.sqrt(np.diag(noise) + 1e-12 * np.diag(noise).max() + 1e-300)
    design, moments = scale[:, None] * gram, scale * moments
    noise = scale[:, None] * noise * scale + 1e-7 * np.eye(len(scale))
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    design, moments = whiten @ design, whiten @ moments

    kind = np.unique(folds[0].kinds, return_inverse=True)[1]
    deviation = np.full(len(kind), 0.3)
    for _ in range(_ROUNDS):
        left, singular, right = np.linalg.svd(design * deviation)
        estimate = deviation * (right.T @ (singular / (1 + singular**2) * (left.T @ moments)))
        determined = (right**2).T @ (singular**2 / (1 + singular**2))
        variance = np.bincount(kind, estimate**2) / (np.bincount(kind, determined) + 1e-12)
        deviation = np.sqrt(np.clip(variance, 1e-10, 100))[kind]
    return estimate
