"""The paper's periodic test densities and sensitivities. sS and the third axis are those of the authors' library."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from rdsrebin._types import Array

Sensitivity = Callable[[Array], Array]

SENSITIVITIES: dict[str, Sensitivity] = {
    "sU": lambda points: np.ones(points.shape[:-1]),
    "sS": lambda points: (0.01 + 0.25 * np.sin(1.5 + 2 * np.pi * (points[..., 1] + 5) / 10) ** 2) / 0.26,
}


@dataclass(frozen=True)
class Mixture:
    """Parts with equal shares, each a product of one distribution for each axis, wrapped round the bounds."""

    bounds: list[tuple[float, float]]
    parts: list[list[Any]]

    def centres(self, size: int) -> list[Array]:
        return [low + (np.arange(size) + 0.5) * (high - low) / size for low, high in self.bounds]

    def grid(self, size: int) -> Array:
        """(size, ..., d): the centres of equal cells."""
        return np.stack(np.meshgrid(*self.centres(size), indexing="ij"), axis=-1)

    def on_grid(self, size: int) -> Array:
        """The density there."""
        laps = [
            np.arange(-3, 4)[:, None] * (high - low) + x
            for (low, high), x in zip(self.bounds, self.centres(size), strict=True)
        ]
        factors = ([law.pdf(x).sum(axis=0) for law, x in zip(part, laps, strict=True)] for part in self.parts)
        return sum(math.prod(np.ix_(*along)) for along in factors) / len(self.parts)

    def sample(self, count: int, sensitivity: Sensitivity, rng: np.random.Generator) -> Array:
        """(count, d) points that outlived the thinning."""
        (low, high), kept = np.transpose(self.bounds), np.empty((0, len(self.bounds)))
        while len(kept) < count:
            shares = rng.multinomial(count, [1 / len(self.parts)] * len(self.parts))
            drawn = [[law.rvs(n, random_state=rng) for law in part] for n, part in zip(shares, self.parts, strict=True)]
            points = low + (np.concatenate(drawn, axis=1).T - low) % (high - low)
            kept = np.concatenate([kept, points[rng.random(count) < sensitivity(points)]])
        return kept[rng.permutation(len(kept))[:count]]


def uniform(*intervals: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in intervals]


def gaussian(centre: tuple[float, ...], variances: tuple[float, ...]) -> list[Any]:
    return list(map(stats.norm, centre, np.sqrt(variances)))


def laplace(centre: tuple[float, ...], variances: tuple[float, ...]) -> list[Any]:
    return list(map(stats.laplace, centre, np.sqrt(np.divide(variances, 2))))


MIXTURES = {
    "UGL": Mixture(
        [(0, 20), (-5, 5)], [uniform((1.5, 5.5), (-3.5, -1)), gaussian((10, -5), (1, 4)), laplace((18, 2.5), (3, 3))]
    ),
    "GG": Mixture([(0, 10), (-5, 5)], [gaussian((5, -5), (1, 4)), gaussian((9, 2.5), (3, 3))]),
    "GG3": Mixture(
        [(0, 20), (-5, 5), (-5, 5)], [gaussian((10, -5, 0), (1, 4, 2.5)), gaussian((18, 2.5, 2.5), (3, 3, 3))]
    ),
}
