"""Images that are fitted to the oblique events themselves, with their time of flight: a guide's pilot, and `em-tv`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.lors import Lors
from rdsrebin._rebin.guided.pilot import Pilot
from rdsrebin._rebin.guided.stacking import NormalEquations, amounts
from rdsrebin._rebin.oblique.linear import Binned
from rdsrebin._rebin.oblique.scan import ObliqueScan
from rdsrebin._rebin.oblique.sizing import FINE
from rdsrebin._recon import tv
from rdsrebin._recon.projections import Projections
from rdsrebin._recon.solver import PoissonTv
from rdsrebin._types import Array

_SCORED_CELLS = 1 << 18
_LEAST_WEIGHT, _STRONGEST = 0.25, 1.6
_PASSES = 5
"""Over the views, in each stage of a pilot."""
_GRAZING_WEIGHT = 0.02
"""Of the LORs that graze a flat end of the µ-map. Steeper ones then decide the slices there."""
_MANY_EVENTS, _MANY_CELLS = 3e5, 1 << 19


@dataclass(frozen=True)
class ObliqueFrame:
    """One frame of a scan. Each part is made when it is first asked for, and the guide and the image share them."""

    scan: ObliqueScan
    index: int
    given_weight: float | None = None
    """Of total variation."""

    @cached_property
    def lors(self) -> Lors:
        return self.scan.lors(self.scan.prompts([self.index]), None, FINE)

    @cached_property
    def projections(self) -> Projections:
        found, grazing = self.scan.projections([self.index], self.lors), self.scan.model.grazing(self.lors)
        if not grazing.any():
            return found
        return found.weighted(self.scan.backend.to_device(np.where(grazing, _GRAZING_WEIGHT, 1)[:, None], np.float32))

    @cached_property
    def tv_weight(self) -> float:
        if self.given_weight is not None:
            return self.given_weight
        backend, monitor = self.scan.backend, self.scan.model.monitor
        return max(tv.choose_weight(backend, self.projections, self._held_out, monitor, _STRONGEST), _LEAST_WEIGHT)

    @property
    def _held_out(self) -> range:
        """Each fold that is scored costs a reconstruction. One is precise enough unless the events are few."""
        projections = self.projections
        few = projections.total < _MANY_EVENTS * projections.event_weight and math.prod(self.lors.shape) < _MANY_CELLS
        return range(3 if few else 1)

    @cached_property
    def pilot(self) -> Array:
        """(z, x, y) on `lors.image`: the pilot of all events, adjusted by the terms that helped those of fewer."""
        backend, projections, weight = self.scan.backend, self.projections, self.tv_weight
        tasks, steps = [None, *self._held_out], count()
        share = replace(backend, threads=max(backend.threads // len(tasks), 1))

        def advance() -> None:
            self.scan.model.monitor.progress("making pilot images", next(steps), Pilot.STAGES * len(tasks))

        def build(fold: int | None) -> Any:
            own = replace(share)  # with threads of its own
            if fold is None:
                return Pilot.of(own, projections.part(range(projections.fold_count)), weight, _PASSES, advance)
            pilot = Pilot.of(own, projections.training(fold), weight, _PASSES, advance)
            return _normal_equations(own, pilot, projections, fold)

        advance()
        pilot, *equations = backend.map(build, tasks)
        return backend.xp.maximum(pilot.adjusted(backend, iter(amounts(equations).astype(np.float32))), 0)

    @property
    def binned(self) -> Binned | None:
        """None without events."""
        return Binned(self.lors, self.projections, self.pilot) if self.projections.total > 0 else None

    def em_tv(self, wanted: ImageGrid) -> tuple[Array, float]:
        """The image in events for each voxel, and its weight of total variation."""
        backend, projections = self.scan.backend, self.projections
        if not projections.total > 0:
            return backend.xp.zeros(wanted.shape, np.float32), self.given_weight or 0.0
        solver = PoissonTv(backend, projections.part(range(projections.fold_count)))
        image = tv.minimiser(solver, self.tv_weight, self.scan.model.monitor)
        return projections.grid.resampled(backend, image, wanted, smoothly=True), self.tv_weight


def _normal_equations(backend: Backend, pilot: Pilot, projections: Projections, fold: int) -> NormalEquations:
    """For the pilot's terms, on a fold that it has not seen.

    All of that fold's events enter, through one back-projection of their residual. The matrices hardly depend on the
    events, so some of the cells of one subset stand for all.
    """
    xp, scale, residual = backend.xp, np.float32(projections.fold_count), 0
    for subset in projections.subsets:
        projector = subset.projector(backend)
        mean = subset.expected(projector.forward(pilot.mean))
        residual += projector.adjoint(projections.importance(subset) * (scale * subset.folds[fold] - mean))
    subset = projections.subsets[fold % len(projections.subsets)]
    size, projector = subset.sensitivity.size, subset.projector(backend)
    some = backend.to_device(np.sort(np.random.default_rng(fold).choice(size, min(size, _SCORED_CELLS), replace=False)))
    kinds, rows, moments = [], [], []
    for kind, term in pilot.terms(backend):
        kinds.append(kind)
        rows.append(xp.take(projector.forward(term).ravel(), some))
        moments.append(float((term * residual).sum(dtype=np.float64)))
    mean = abs(subset.expected(projector.forward(pilot.mean)))
    importance, design = projections.importance(subset), xp.stack(rows).astype(np.float64)
    weights = importance * subset.sensitivity, importance**2 * mean * (scale * np.float32(projections.event_weight))
    stands_for = sum(own.sensitivity.size for own in projections.subsets) / len(some)
    gram, noise = (stands_for * backend.to_host((design * xp.take(own.ravel(), some)) @ design.T) for own in weights)
    return NormalEquations(kinds, gram, np.array(moments), noise)
