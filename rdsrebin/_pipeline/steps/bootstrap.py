"""`--bootstrap`: the spread of a frame's result over scans that are drawn from its own fit."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.taps import Taps
from rdsrebin._monitor import Monitor
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pipeline.steps.finishing import spread_of
from rdsrebin._pipeline.steps.images import add_image
from rdsrebin._pipeline.steps.methods import fit_frame
from rdsrebin._pipeline.steps.plan import Plan
from rdsrebin._rebin.acquisition import Frame
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._rebin.results import Deviation, FrameFit, Study
from rdsrebin._rebin.sinogram import evaluate
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._recon.projections import Projections
from rdsrebin._settings import Settings
from rdsrebin._types import Array


def add_deviation(
    fit: FrameFit, study: Study, frame: Frame, plan: Plan, settings: Settings, backend: Backend, monitor: Monitor
) -> FrameFit:
    """The fit with the standard deviations that the settings ask for. It has its image already."""
    count = settings.bootstrap or 0
    plan, settings = _as_chosen(fit, plan, settings)
    sinograms, images = _Spread(fit.sinogram), fit.image and _Spread(fit.image.values)
    with monitor.timed("bootstrap"), tempfile.TemporaryFile() as spool:
        for done, drawn in zip(range(count), _scans(backend, fit, frame, plan, settings), strict=False):
            monitor.progress("bootstrapping", done, count)
            again = fit_frame(backend, settings, plan, drawn, Monitor())
            again = add_image(again, study, frame.index, settings, backend, Monitor(), drawn)
            sinograms.add(again.sinogram)
            if images and again.image:
                images.add(again.image.values)
                spool.write(again.image.values.astype(np.float32).tobytes())
        if not (images and fit.image):
            return replace(fit, deviation=Deviation(sinograms.deviation))
        spool.flush()
        replicates = np.memmap(spool, np.float32, "r", shape=(count, *fit.image.values.shape))
    return replace(fit, deviation=Deviation(sinograms.deviation, images.deviation, replicates))


def _as_chosen(fit: FrameFit, plan: Plan, settings: Settings) -> tuple[Plan, Settings]:
    """With the smoothing of `rds` and the weight of total variation held, so that a replicate needs no search."""
    if settings.method != "rds":
        return plan, settings
    if fit.model and fit.lam is not None:
        request = plan.request
        spline = replace(request.spline, knots=request.spline.knots.resized(fit.model.coefficients.shape))
        scales = (fit.z_aspect, fit.aspect, 1.0)[-len(request.scales) :]
        plan = replace(plan, request=replace(request, spline=spline, lam=fit.lam, scales=scales, choose_knots=False))
    return plan, replace(settings, tv_weight=fit.details.get("tv_weight", settings.tv_weight))


def _scans(backend: Backend, fit: FrameFit, frame: Frame, plan: Plan, settings: Settings) -> Iterator[Frame]:
    """Poisson counts about the fit. Where the result is linear in the counts, they are the better mean themselves."""
    observed, grid = frame.observed, plan.inputs.grid
    mesh, mean = observed.mesh, observed.counts
    if fit.model and not settings.resolution:
        mean = observed.sensitivity * evaluate(backend, fit.model, grid, grid.resized(mesh.shape))
        mean = mean if observed.background is None else mean + observed.background
    # Neighbouring nodes share an event, and so their noise. The sensitivity is shared in the same way.
    shared = spread_of(plan) - 1 / 12
    share = Regrid(
        backend, [(k, Taps.filter(mesh.axes[k], (shared, 1 - 2 * shared, shared))) for k in range(-mesh.ndim, 0)]
    )
    background = None if observed.background is None else share(observed.background)
    sensitivity = share(observed.sensitivity)
    folds = 1 if plan.request.is_fixed and settings.method != "guided" else len(observed.folds)
    rng = np.random.default_rng([settings.seed, frame.index])

    def draw(mean: Array, folds: int, weight: float) -> Array:
        events = np.maximum(backend.to_host(mean), 0) / np.float32(weight * folds)
        return backend.to_device(rng.poisson(events, (folds, *mean.shape)), np.float32) * np.float32(weight)

    def drawn_cells(real: Projections, about: Array | None) -> Projections:
        """About an image, or else about the counts."""
        subsets = []
        for subset in real.subsets:
            mean = subset.counts if about is None else subset.expected(subset.projector(backend).forward(about))
            subsets.append(replace(subset, folds=draw(mean, real.fold_count, real.event_weight)))
        return replace(real, subsets=tuple(subsets))

    lors = frame.oblique if settings.method == "guided" or settings.recon == "em-tv" else None
    binned = frame.binned if settings.resolution or settings.method == "rds" else None
    image = None
    if binned and not settings.resolution:
        image = filtered_back_projection(backend, backend.to_device(fit.sinogram), grid.theta, grid.bins)
        image = binned.completed(backend, image, ImageGrid.over(grid))
    while True:
        counts = share(draw(mean, folds, observed.event_weight))
        drawn = replace(observed, folds=counts, sensitivity=sensitivity, background=background)
        oblique = None
        if lors and lors.projections.total > 0:
            oblique = _Redrawn(lors.scan, lors.index, lors.tv_weight, drawn=drawn_cells(lors.projections, lors.pilot))
        cells = binned and replace(binned, projections=drawn_cells(binned.projections, image))
        yield replace(frame, observed=drawn, prompts=drawn.total, oblique=oblique, binned=cells)


@dataclass(frozen=True, kw_only=True)
class _Redrawn(ObliqueFrame):
    drawn: Projections

    @cached_property
    def projections(self) -> Projections:
        return self.drawn


class _Spread:
    """A running standard deviation, by Welford's method."""

    def __init__(self, like: Array) -> None:
        self._count, self._mean, self._squares = 0, np.zeros(like.shape), np.zeros(like.shape)

    def add(self, values: Array) -> None:
        self._count += 1
        step = values - self._mean
        self._mean += step / self._count
        self._squares += step * (values - self._mean)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self._squares / (self._count - 1)).astype(np.float32)
