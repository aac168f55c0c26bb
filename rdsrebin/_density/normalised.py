"""A fitted log-spline as a probability density on the unit cube. On the host."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.splines import at_points, on_grid
from rdsrebin._types import Array

_EVALUATIONS = 3e7
"""About how many points the integral may take."""
_BATCH = 1 << 18


@dataclass(frozen=True)
class LogSpline:
    knots: Mesh
    degree: int
    coefficients: Array

    def normalised(self, backend: Backend) -> "LogSpline":
        """The spline less the constant that makes its exponential integrate to 1.

        The integral takes Gauss points in each half of each cell, within which a spline of any degree is smooth.
        """
        count = int(np.clip((_EVALUATIONS / self.knots.size) ** (1 / self.knots.ndim) / 2, 1, 4))
        nodes, weights = np.polynomial.legendre.leggauss(count)
        rule = [(half + (1 + x) / 4, w / 4) for half in (0, 0.5) for x, w in zip(nodes, weights, strict=True)]
        lowered = self.coefficients - self.coefficients.max()
        integral = 0.0
        for points in product(rule, repeat=self.knots.ndim):
            positions = [(np.arange(n) + x) / n for n, (x, _) in zip(self.knots.shape, points, strict=True)]
            values = np.exp(np.maximum(on_grid(backend, lowered, self.knots, self.degree, positions), -80))
            integral += math.prod(w for _, w in points) * float(values.mean(dtype=np.float64))
        return LogSpline(self.knots, self.degree, lowered.astype(float) - math.log(integral))

    def __call__(self, points: Array) -> Array:
        """Its value at (n, d) points."""
        batches = np.array_split(points, len(points) // _BATCH + 1)
        return np.concatenate([at_points(self.coefficients, self.knots, self.degree, batch) for batch in batches])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Exact draws from its exponential, by rejection: on each piece it is below its largest coefficient there."""
        ceiling, edges = self.coefficients, []
        for k, axis in enumerate(self.knots.axes):
            pieces = np.arange(axis.size + self.degree % 2)
            support = axis.resolve(pieces[:, None] - (self.degree + 1) // 2 + np.arange(self.degree + 1))[0]
            ceiling = np.take(ceiling, support, axis=k).max(axis=k + 1)
            edges.append((pieces - self.degree % 2 / 2) / axis.size)
        cumulative = np.cumsum(np.exp(ceiling - ceiling.max()))
        kept, have = [np.empty((0, self.knots.ndim))], 0
        while have < count:
            tries = min(max(2 * (count - have), 1024) * len(kept), _BATCH)
            piece = np.unravel_index(np.searchsorted(cumulative, rng.random(tries) * cumulative[-1]), ceiling.shape)
            corner = np.stack([starts[index] for starts, index in zip(edges, piece, strict=True)], axis=1)
            points = corner + rng.random(corner.shape) / self.knots.shape
            inside = ((points >= 0) & (points < 1)).all(axis=1)
            kept.append(points[inside & (rng.random(tries) < np.exp(self(points) - ceiling[piece]))])
            have += len(kept[-1])
        return np.concatenate(kept)[:count]
