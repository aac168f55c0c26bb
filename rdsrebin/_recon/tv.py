"""Reconstructions with total variation: from counts with a weight chosen on held-out events, or from a sinogram."""

import math
from dataclasses import replace

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._density.validation import Split, splits_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._recon.canvas import Canvas, active_width
from rdsrebin._recon.solver import PoissonTv
from rdsrebin._types import Array

_STRONGEST, _WEAKEST = 3.2, 0.1
_LEAST_IMAGE_WEIGHT = 0.3
"""Projection damps fine noise, so a weaker weight may predict events well and still leave the image noisy."""
_SEARCH_SLICES = 8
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
    observed, default = as_counts(backend, grid.mesh(), sinogram, sensitivity, event_weight)
    canvas = Canvas(size, 1 / size, grid.relative_length, first_angle)
    return reconstruct(backend, observed, canvas, grid.slices, default if tv_weight is None else tv_weight, monitor)


def from_events(
    backend: Backend, grid: SinogramGrid, observed: Observed, size: int, tv_weight: float | None, monitor: Monitor
) -> tuple[Array, float]:
    return reconstruct(backend, observed, Canvas(size, 1 / size, grid.relative_length), grid.slices, tv_weight, monitor)


def reconstruct(
    backend: Backend, observed: Observed, canvas: Canvas, slices: int, weight: float | None, monitor: Monitor
) -> tuple[Array, float]:
    """The minimiser of `solver.py`'s objective, in events for each voxel (z, x, y) on the device, and its weight.

    It is scaled to account for all true events. With no weight given, the events have to be in several folds.
    """
    if not observed.total > 0:
        return backend.xp.zeros((slices, canvas.size, canvas.size), np.float32), weight or 0.0
    used = canvas.cropped(active_width(backend, observed))
    observed = merged_for(backend, observed, used, (canvas.size, 2 * canvas.size))
    if weight is None:
        weight = max(choose_weight(backend, observed, used, monitor), _LEAST_IMAGE_WEIGHT)
    solver = PoissonTv(backend, observed, used)
    events, converged = solver.converge(weight, monitor)
    events *= np.float32(solver.shortfall())
    if not converged:
        monitor.warn("The image was still changing when its iterations ran out. Try another --tv-weight.")
    return used.resampled(backend, events, slices, canvas.size), weight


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


def merged_for(backend: Backend, observed: Observed, canvas: Canvas, least: tuple[int, ...] = (1, 1)) -> Observed:
    """The events on fewer nodes, where they have far more than the canvas can use; at least `least` over (θ, s)."""
    *slices, angles, bins = observed.mesh.shape
    needed = (max(0.8 * canvas.size, least[-2]), max(1.0 / canvas.pixel, least[-1]))
    shape = [math.ceil(size / max(size // need, 1)) for size, need in zip((angles, bins), needed, strict=True)]
    return observed.on(backend, observed.mesh.resized((*slices, *shape)))


def choose_weight(backend: Backend, observed: Observed, canvas: Canvas, monitor: Monitor) -> float:
    """The weight whose projection best predicts held-out events. It is halved until that gets worse."""
    sample = observed.busiest(backend, _SEARCH_SLICES)
    if sample is not observed:
        canvas = replace(canvas, length=canvas.length * _SEARCH_SLICES / observed.mesh.shape[0])
    events = sample.total / sample.event_weight
    splits = splits_of(sample)[: None if events < _MANY_EVENTS else 2]
    if events < _LEAST_EVENTS or not all(split.training.total > 0 for split in splits):
        return _FEW_EVENTS_WEIGHT
    inner, (angles, bins) = backend.serial(), sample.mesh.shape[-2:]
    solvers = backend.map(lambda split: PoissonTv(inner, split.training, canvas), splits)
    projector = canvas.projector(inner, canvas.theta(angles), bins)
    weight = _STRONGEST
    scores: list[float] = []

    def score(pair: tuple[PoissonTv, Split]) -> float:
        solver, split = pair
        f = projector.forward(solver.iterate(weight, 5 if scores else 8)).reshape(split.held_out.mesh.shape) / angles
        return split.score(f)

    while weight >= _WEAKEST:
        scores.append(math.fsum(backend.map(score, zip(solvers, splits, strict=True))))
        monitor.progress("choosing the TV weight", len(scores))
        if len(scores) > 1 and not scores[-1] < scores[-2]:
            if len(scores) == 2:
                return 2 * weight
            strong, best, weak = scores[-3:]
            return 2 * weight * 2 ** ((weak - strong) / (strong + weak - 2 * best) / 2)
        weight /= 2
    return 2 * weight
