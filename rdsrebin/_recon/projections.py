"""What an iterative reconstruction fits: counts on some LORs, in subsets that each bring their projector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._types import Array

_EVEN = 0.15
"""Errors count evenly wherever the sensitivity is well above this share of its mean, and less in deeper troughs."""


class Operator(Protocol):
    """A linear map A from images (z, x, y) to the LORs of a subset, and its adjoint. Both return new arrays."""

    def forward(self, image: Array, /) -> Array: ...

    def adjoint(self, values: Array, /) -> Array: ...


@dataclass(frozen=True)
class Subset:
    """E[counts] = sensitivity · A x + background, for an image x. Arrays are float32 on the device."""

    projector: Callable[[Backend], Operator]
    """A, on the threads of a back end."""
    folds: Array
    """(folds, *LORs): the counts in each fold."""
    sensitivity: Array
    """Attenuation included."""
    background: Array | None = None

    @property
    def counts(self) -> Array:
        return self.folds[0] if len(self.folds) == 1 else self.folds.sum(axis=0)

    def expected(self, projection: Array) -> Array:
        trues = self.sensitivity * projection
        return trues if self.background is None else trues + self.background


@dataclass(frozen=True)
class Projections:
    """The subsets of one frame: of direct planes, of oblique LORs, or with time of flight."""

    grid: ImageGrid
    subsets: tuple[Subset, ...]
    event_weight: float = 1.0
    """The variance of the counts over their mean."""
    share: float = 1.0
    """The usual entry of A where it is not 0."""
    in_planes: bool = False
    """Whether the LORs are whole views of direct planes."""

    @cached_property
    def total(self) -> float:
        return sum(float(subset.folds.sum(dtype=np.float64)) for subset in self.subsets)

    @property
    def fold_count(self) -> int:
        return len(self.subsets[0].folds)

    @cached_property
    def exposure(self) -> float:
        """The sum of the sensitivity."""
        return sum(float(subset.sensitivity.sum(dtype=np.float64)) for subset in self.subsets)

    def part(self, folds: Sequence[int]) -> "Projections":
        """Some folds as one, scaled up to stand for all. So the image keeps its scale, and only the noise grows."""
        factor = self.fold_count / len(folds)

        def counts(subset: Subset) -> Array:
            total = subset.folds[folds[0]] * np.float32(factor)
            for fold in folds[1:]:
                total += subset.folds[fold] * np.float32(factor)
            return total[None]

        subsets = tuple(replace(subset, folds=counts(subset)) for subset in self.subsets)
        return replace(self, subsets=subsets, event_weight=self.event_weight * factor)

    def weighted(self, weights: Array) -> "Projections":
        """The likelihood of each LOR times a weight of at most 1, which broadcasts over a subset's LORs."""

        def one(subset: Subset) -> Subset:
            background = None if subset.background is None else subset.background * weights
            return Subset(subset.projector, subset.folds * weights, subset.sensitivity * weights, background)

        return replace(self, subsets=tuple(map(one, self.subsets)))

    def training(self, fold: int) -> "Projections":
        return self.part([other for other in range(self.fold_count) if other != fold])

    def importance(self, subset: Subset) -> Array:
        """What turns a sum over counts into one that weighs all measured LORs about evenly."""
        mean = self.exposure / sum(own.sensitivity.size for own in self.subsets)
        return 1 / (subset.sensitivity + np.float32(_EVEN * mean))

    def score(self, backend: Backend, image: Array, fold: int) -> float:
        """The squared error of an image's projection, up to a constant, as a fold that it has not seen tells it."""
        total = 0.0
        for subset in self.subsets:
            projection = subset.projector(backend).forward(image)
            surplus = subset.expected(projection / 2) - subset.folds[fold] * np.float32(self.fold_count)
            total += 2 * float((self.importance(subset) * projection * surplus).sum(dtype=np.float64))
        return total
