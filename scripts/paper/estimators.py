"""Each method on one sample of a test density. Estimates are densities at the centres of `size` cells an axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from paper.distributions import Mixture, Sensitivity
from rdsrebin import Density, fit_density
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._density import baselines
from rdsrebin._density.gaussian import Blur
from rdsrebin._density.observed import FOLDS, Observed
from rdsrebin._density.smoothing import smoothed, tuned_widths
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

BACKEND = Backend()


@dataclass(frozen=True)
class Sample:
    mixture: Mixture
    sensitivity: Sensitivity
    points: Array
    size: int

    @classmethod
    def draw(cls, mixture: Mixture, sensitivity: Sensitivity, count: int, size: int, rng: Any) -> "Sample":
        return cls(mixture, sensitivity, mixture.sample(count, sensitivity, rng), size)

    def spline(self, knots: int | None = None, **options: Any) -> Density:
        options |= {"boundary": "periodic", "sensitivity": self.sensitivity, "device": "cpu", "threads": 1}
        return fit_density(self.points, self.mixture.bounds, knots or self.size, **options)

    def evaluated(self, density: Density) -> Array:
        return density.on_grid(*self.mixture.centres(self.size))

    def histogram(self) -> Array:
        edges = baselines.histogram_edges(BACKEND, self._counted(self.points), "auto")
        return self._normalised(baselines.histogram(BACKEND, self._weighted(), edges))

    def kde(self) -> Array:
        """As SciPy's, which the paper used: it knows nothing of the boundaries. Binned, and of unit mass."""
        observed = self._weighted()
        blur = Blur(BACKEND, self._mesh("constant"), baselines.scott_covariance(BACKEND, observed))
        return self._normalised(blur(observed.counts))

    def smoothing(self) -> Array:
        observed = self.observed()
        return self._normalised(smoothed(BACKEND, observed, tuned_widths(BACKEND, observed, Monitor())))

    def observed(self) -> Observed:
        """The counts in folds, with the sensitivity beside them."""
        folds = np.stack([self._counted(self.points[k::FOLDS]).counts for k in range(FOLDS)])
        return Observed(self._mesh(), folds, self.sensitivity(self.mixture.grid(self.size)).astype(np.float32))

    def _weighted(self) -> Observed:
        """Each point counts as 1 / its own sensitivity."""
        weights = 1 / self.sensitivity(self.points)
        return self._counted(self.points, weights, weights @ weights / weights.sum())

    def _counted(self, points: Array, weights: Array | None = None, event_weight: float = 1.0) -> Observed:
        counts = np.histogramdd(points, self.size, self.mixture.bounds, weights=weights)[0].astype(np.float32)
        return Observed(self._mesh(), counts[None], np.ones_like(counts), None, event_weight)

    def _mesh(self, boundary: str = "periodic") -> Mesh:
        return Mesh((Axis(self.size, boundary),) * len(self.mixture.bounds))

    def _normalised(self, values: Array) -> Array:
        return values / (values.mean(dtype=float) * np.prod(np.diff(self.mixture.bounds)))
