"""Reconstructions with total variation: from counts with a weight chosen on held-out events, or from a sinogram."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._recon.direct import active_width, direct_projections, merged_for
from rdsrebin._recon.projections import Projections
from rdsrebin._recon.solver import PoissonTv
from rdsrebin._types import Array

_STRONGEST, _WEAKEST = 3.2, 0.1
_LEAST_IMAGE_WEIGHT = 0.3
"""Projection damps fine noise, so a weaker weight may predict events well and still leave the image noisy."""
_SEARCH_SLICES = 8
_QUICK_NODES = 1 << 19
_LEAST_EVENTS = 20
_FEW_EVENTS_WEIGHT = 1.0
_MANY_EVENTS = 1e5
"""Enough for two folds to choose as well as all would."""


def from_sinogram(
    backend: Backend,
    grid: SinogramGrid,
    sinogram: Array,
    sensitivity: Array | None,
    event_weight: float,
    first_angle: float,
    size: int,
    tv_weight: float | None,
    monitor: Monitor,
) -> tuple[Array, float]:
    """`from_events` for the counts that a sinogram predicts. `first_angle` is θ of its first row."""
    observed, default = as_counts(backend, grid.mesh(), sinogram, sensitivity, event_weight)
    return from_events(backend, grid, observed, size, default if tv_weight is None else tv_weight, monitor, first_angle)


def from_events(
    backend: Backend,
    grid: SinogramGrid,
    observed: Observed,
    size: int,
    tv_weight: float | None,
    monitor: Monitor,
    first_angle: float = 0.0,
) -> tuple[Array, float]:
    """The image of counts in direct planes, in events for each voxel (z, x, y) on the device, and its weight.

    With no weight given, the events have to be in several folds.
    """
    wanted = ImageGrid.over(grid, size)
    if not observed.total > 0:
        return backend.xp.zeros(wanted.shape, np.float32), tv_weight or 0.0
    used = replace(wanted.cropped(active_width(backend, observed, grid)), slices=(1, *observed.mesh.shape)[-3])
    observed = merged_for(backend, observed, grid.radius_mm, used, (size, 2 * size))
    if tv_weight is None:
        tv_weight = max(weight_for_planes(backend, observed, grid.radius_mm, used, monitor), _LEAST_IMAGE_WEIGHT)
    projections = direct_projections(backend, observed.pooled(), grid.radius_mm, used, first_angle)
    return used.resampled(backend, minimiser(PoissonTv(backend, projections), tv_weight, monitor), wanted), tv_weight


def minimiser(solver: PoissonTv, tv_weight: float, monitor: Monitor) -> Array:
    """That of `solver.py`'s objective, scaled to account for all true events."""
    image, converged = solver.converge(tv_weight, monitor)
    if not converged:
        monitor.warn("The image was still changing when its iterations ran out. Try another --tv-weight.")
    return image * np.float32(solver.shortfall())


def as_counts(
    backend: Backend, mesh: Mesh, sinogram: Array, sensitivity: Array | None, event_weight: float
) -> tuple[Observed, float]:
    """A sinogram on the device as the counts that it predicts, and a weight that suits them.

    Unmeasured bins then have no say in the image. The weight is highest for raw counts, and falls with the share of
    their noise that is left. Without a sensitivity the sinogram is taken as raw, in any unit, and may be negative.
    """
    xp, sinogram = backend.xp, sinogram.reshape(mesh.shape)
    weight = xp.ones_like(sinogram) if sensitivity is None else backend.to_device(sensitivity, np.float32)
    shift = xp.full_like(sinogram, -sinogram.min()) if float(sinogram.min()) < 0 else None
    counts = weight * (sinogram if shift is None else sinogram + shift)
    mixed = xp.diff(xp.diff(sinogram, axis=-1), axis=-2) * weight[..., 1:, 1:]  # Little signal survives this.
    variance_over_mean = float((mixed.astype(np.float64) ** 2).sum()) / 4 / (float(counts.sum(dtype=np.float64)) or 1)
    unit = event_weight if sensitivity is not None else variance_over_mean or 1.0
    observed = Observed(mesh, counts[None], weight, None if shift is None else weight * shift, unit)
    return observed, float(np.clip((variance_over_mean / unit) ** 0.25, 0.15, 0.8))


def weight_for_planes(
    backend: Backend, observed: Observed, radius_mm: float, grid: ImageGrid, monitor: Monitor
) -> float:
    """`choose_weight` for counts in direct planes, on the busiest few of them."""
    sample = observed.busiest(backend, _SEARCH_SLICES)
    if sample is not observed:
        grid = replace(grid, slices=_SEARCH_SLICES, z_range_mm=(0.0, _SEARCH_SLICES * grid.thickness_mm))
    small = sample.mesh.size * 8 ** (sample.mesh.ndim - 2) <= _QUICK_NODES
    few = small and sample.total < _MANY_EVENTS * sample.event_weight
    projections = direct_projections(backend, sample, radius_mm, grid)
    return choose_weight(backend, projections, range(projections.fold_count if few else 2), monitor)


def choose_weight(
    backend: Backend, projections: Projections, folds: Sequence[int], monitor: Monitor, strongest: float = _STRONGEST
) -> float:
    """The weight whose projection best predicts these folds, each held out in turn. It halves until that gets worse."""
    trainings = [projections.training(fold) for fold in folds]
    if projections.total < _LEAST_EVENTS * projections.event_weight or not all(own.total > 0 for own in trainings):
        return _FEW_EVENTS_WEIGHT
    inner = backend.serial() if len(folds) > 1 else backend
    solvers = backend.map(lambda training: PoissonTv(inner, training), trainings)
    weight = strongest
    scores: list[float] = []

    def score(pair: tuple[PoissonTv, int]) -> float:
        solver, fold = pair
        return projections.score(inner, solver.iterate(weight, 5 if scores else 8), fold)

    while weight >= _WEAKEST:
        scores.append(math.fsum(backend.map(score, zip(solvers, folds, strict=True))))
        monitor.progress("choosing the TV weight", len(scores))
        if len(scores) > 1 and not scores[-1] < scores[-2]:
            if len(scores) == 2:
                return 2 * weight
            strong, best, weak = scores[-3:]
            return 2 * weight * 2 ** ((weak - strong) / (strong + weak - 2 * best) / 2)
        weight /= 2
    return 2 * weight
