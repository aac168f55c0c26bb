"""The guided fit of oblique or TOF events: the pilot's projection onto the direct planes, times a spline.

The spline corrects what no image explains. It is fitted to the cells' counts against the pilot's own prediction of
them, both summed over slopes and TOF. Placed events would not do: their sensitivity is a few percent off along the
edges of a body, which is more than the pilot is. Where the spline has to act, the pilot is doubtful too, and the
plain fit of the placed events makes up half of the result.
"""

from dataclasses import replace

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._backends.taps import Taps
from rdsrebin._density.estimate import Solver, estimate
from rdsrebin._density.observed import Observed
from rdsrebin._density.search import Request
from rdsrebin._density.validation import splits_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.model.lors import OWN_BLUR
from rdsrebin._pet.model.sensitivity import node_sensitivity
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._rebin.guided.fit import CORRECTION_KNOTS, Guided, correct, on_nodes, sharpened
from rdsrebin._rebin.oblique.events import view_subsets
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._recon.direct import direct_projector
from rdsrebin._types import Array

_FLOOR = 1e-4
"""Of the mean prediction: what the spline has to correct where the pilot is empty."""
_SLACK = 1e-3
"""A misfit of 3%, root mean square. The cells' own coarseness leaves up to that, and it is no error of the pilot."""


def fit_on_pilot(
    backend: Backend,
    frame: ObliqueFrame,
    placed: Observed,
    grid: SinogramGrid,
    request: Request,
    solver: Solver,
    monitor: Monitor,
) -> Guided:
    """`placed` holds the same events on the nodes of the sinogram."""
    with monitor.timed("pilot"):
        voxels, image = frame.lors.image, frame.pilot
    spline = request.spline
    if request.choose_knots:
        spline = replace(spline, knots=spline.knots.resized(np.minimum(spline.knots.shape, CORRECTION_KNOTS).tolist()))
    observed, predicted = _against_pilot(backend, frame, grid, spline.nodes)
    penalty = Penalty(request.lam or 1.0, tuple(scale or 1.0 for scale in request.scales), request.schatten)
    splits = [replace(split, guide=predicted) for split in splits_of(observed)] if request.lam is None else []
    guided = replace(observed, sensitivity=observed.sensitivity * predicted)
    correction = correct(backend, guided, splits, request, spline, penalty, solver, monitor, _SLACK)

    # The pilot has a whole number of pixels across the sinogram, and the guide a bin for each.
    planes = replace(voxels, slices=grid.slices, z_range_mm=grid.z_range_mm)
    bins = round(2 * grid.radius_mm / voxels.pixel_mm)
    own = grid.resized((*grid.shape[:-2], min(grid.angles, 2 * voxels.size), bins))
    projector = direct_projector(backend, planes, own.theta, bins, grid.radius_mm)
    views = projector.forward(voxels.resampled(backend, image, planes, smoothly=True)) / np.float32(own.angles)
    mesh = spline.nodes.resized(own.shape)
    projection = sharpened(backend, backend.xp.maximum(views, 0).reshape(own.shape), (0.0, OWN_BLUR), mesh, grid)
    guide = (projection + np.float32(_FLOOR) * projection.mean() + np.float32(1e-30)) * (mesh.size / spline.nodes.size)
    if correction.trials and correction.penalty.lam < correction.trials[0].lam:
        monitor.notice(
            "No image explains the events well, so the guide is averaged with the plain fit. "
            "Correct for attenuation, randoms and scatter to gain more from it."
        )
        plain = estimate(backend, placed, request, solver, monitor)
        guide = (guide + on_nodes(backend, plain, mesh) / on_nodes(backend, correction, mesh)) / 2
    shown = voxels.resampled(backend, image, ImageGrid.over(grid), smoothly=True)
    return Guided(correction, guide, shown, projection, frame.tv_weight)


def _against_pilot(backend: Backend, frame: ObliqueFrame, grid: SinogramGrid, nodes: Mesh) -> tuple[Observed, Array]:
    """The counts on nodes over the output's extent, and f there as the pilot predicts it."""
    xp, lors, projections = backend.xp, frame.lors, frame.projections
    planes, plane = lors.planes, lors.rows[2]
    rows = Taps.from_entries((planes.slices, len(plane)), plane, np.arange(len(plane)), False, np.ones(1))
    by_height, order = Regrid(backend, [(-2, rows)]), backend.to_device(np.argsort(np.concatenate(view_subsets(lors))))
    volume = planes.radius_mm * planes.slices**-1 / (planes.angles * planes.bins)
    volume *= lors.image.slices * lors.image.thickness_mm / np.ptp(grid.z_range_mm) if grid.z_range_mm else 1.0

    def summed(parts: list[Array]) -> Array:
        sums = xp.concatenate([by_height(part) for part in parts])
        density = SensitivityMap(xp.take(sums, order, axis=0).swapaxes(0, 1), planes.radius_mm, planes.z_range_mm)
        return node_sensitivity(backend, density, grid, nodes, 1) * np.float32(grid.radius_mm / nodes.size / volume)

    subsets = projections.subsets
    folds = xp.stack([summed([own.folds[k] for own in subsets]) for k in range(projections.fold_count)])
    trues = xp.maximum(summed([own.sensitivity * own.projector(backend).forward(frame.pilot) for own in subsets]), 0)
    seen = summed([own.sensitivity for own in subsets])
    predicted = trues / (seen + np.float32(1e-9) * seen.max())
    predicted += np.float32(_FLOOR) * (trues.sum() + np.float32(1e-9) * folds.sum()) / seen.sum()
    background = None if subsets[0].background is None else summed([own.background for own in subsets])
    return Observed(nodes, folds * (seen > 0), seen, background, projections.event_weight), predicted
