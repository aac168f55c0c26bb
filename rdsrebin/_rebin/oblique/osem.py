"""Plain OSEM on the cells of oblique LORs, with a scatter that may change from one pass to the next."""

from collections.abc import Sequence

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.model.lors import Lors
from rdsrebin._rebin.oblique.events import view_subsets
from rdsrebin._recon.projections import Projections
from rdsrebin._types import Array


class Osem:
    """On the host. Counts are whole (views, rows, bins) arrays, and the projections hold the randoms."""

    def __init__(self, host: Backend, projections: Projections, lors: Lors) -> None:
        self._views, subsets = view_subsets(lors), projections.subsets
        self._projectors = [subset.projector(host) for subset in subsets]
        self.prompts = self._whole([subset.counts for subset in subsets])
        self.randoms = self._whole([0 * own.counts if own.background is None else own.background for own in subsets])
        self._sensitivity = [subset.sensitivity for subset in subsets]
        self._seen = [own.adjoint(values) for own, values in zip(self._projectors, self._sensitivity, strict=True)]

    def _whole(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts)[np.argsort(np.concatenate(self._views))]

    def trues(self, image: Array) -> Array:
        pairs = zip(self._projectors, self._sensitivity, strict=True)
        return self._whole([sensitivity * np.maximum(own.forward(image), 0) for own, sensitivity in pairs])

    def iterate(self, image: Array, scatter: Array, passes: int) -> Array:
        """Steps are damped where the events are few, so that no voxel is emptied by chance."""
        for _ in range(passes):
            for views, own, sensitivity, seen in zip(
                self._views, self._projectors, self._sensitivity, self._seen, strict=True
            ):
                trues = sensitivity * np.maximum(own.forward(image), 0)
                floor = np.float32(1e-3 * trues.mean() + 1e-20)
                ratio = (self.prompts[views] + floor) / (trues + self.randoms[views] + scatter[views] + floor)
                guard = np.float32(0.01 * seen.max() + 1e-20 + 0.3 * self._voxel_weight(image, seen))
                image = image * (np.maximum(own.adjoint(sensitivity * ratio), 0) + guard) / (seen + guard)
        return image

    @staticmethod
    def _voxel_weight(image: Array, seen: Array) -> float:
        """The sensitivity at which the usual voxel gives one event."""
        return min(1 / median_activity(image), 100 * float(seen.max()))


def median_activity(image: Array) -> float:
    """The median activity of the voxels, each weighted by its own."""
    values = np.sort(image[image > 0])
    running = np.cumsum(values, dtype=np.float64)
    return float(values[np.searchsorted(running, running[-1] / 2)]) if len(values) else 1e-20
