"""Gives oblique events the height that they came from, so that they can be fitted as if they lay in their slices.

An event came from a point on its LOR with a chance proportional to the activity there times its TOF kernel. That point
is drawn with a pilot image f for the activity, and the event keeps its own θ and s. A bin then receives the pairs
that leave its own LOR at any slope. So its sensitivity is the mean along that LOR, weighted by f, of

    D(l) = Σ_slopes sensitivity · attenuation factor   of the LOR through the point at l.

The pilot decides nothing but z and this weighting, so a rough one serves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.splines import on_grid
from rdsrebin._pet.model.lors import Lors, ObliqueProjector
from rdsrebin._rebin.oblique.events import Placer
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._rebin.oblique.linear import Binned
from rdsrebin._rebin.oblique.scan import ObliqueScan
from rdsrebin._rebin.oblique.sizing import Detail, for_sensitivity
from rdsrebin._recon.projections import Projections
from rdsrebin._recon.solver import PoissonTv
from rdsrebin._types import Array

_TV_WEIGHT = 0.35
_PASSES = 5
LEAST_EVENTS = 200
"""Fewer make no pilot."""


@dataclass(frozen=True)
class Placement:
    placer: Placer
    detected: Array
    """Σ f D along each LOR of `Placing.lors.planes`, over `SystemModel.pattern`: (θ, z, s) on the host."""
    emitted: Array
    """Σ f, likewise."""
    binned: Binned | None
    """None if the pilot is not the frame's own, or its events were too few for one."""


class Placing:
    """What the frames of a scan share."""

    def __init__(self, scan: ObliqueScan, detail: Detail, guided: Callable[[int], ObliqueFrame] | None = None) -> None:
        """With `guided`, a frame's events are placed by the pilot of its guide, so that the two agree."""
        self.scan, self._guided, inputs = scan, guided, scan.model.inputs
        self.rough = scan.lors(scan.prompts(range(inputs.frame_count)) / inputs.frame_count, None, detail)
        self.lors = for_sensitivity(self.rough, inputs.grid, inputs.mu_map is not None)
        self._placed = lru_cache(1)(self._place)

    @property
    def crops(self) -> bool:
        """Whether the output leaves out more of the detector's length than a ring at either end."""
        bore, wanted = self.scan.bore, self.scan.model.inputs.grid.z_range_mm
        assert bore and wanted
        slack = bore.ring_mm if len(bore.ring_z) > 1 else 0.0
        return wanted[0] > bore.z_range_mm[0] + slack or wanted[1] < bore.z_range_mm[1] - slack

    def of_study(self) -> Placement:
        """For all frames together."""
        inputs = self.scan.model.inputs
        return self._of_all_frames if inputs.frames else self.of_frame(0)

    def of_frame(self, index: int) -> Placement:
        """Each frame has a pilot of its own, lest one frame's activity show in another."""
        if self.scan.model.inputs.frames and self.scan.prompts([index]) < LEAST_EVENTS:
            return self._of_all_frames
        with self.scan.model.monitor.timed("pilot"):
            return self._placed(index)

    @cached_property
    def _of_all_frames(self) -> Placement:
        with self.scan.model.monitor.timed("pilot"):
            return replace(self._by_rough_pilot(range(self.scan.model.inputs.frame_count)), binned=None)

    def _place(self, index: int) -> Placement:
        if self._guided and self.scan.prompts([index]) >= LEAST_EVENTS and self._guided(index).projections.total > 0:
            frame = self._guided(index)
            return self._by(frame.lors, frame.pilot, frame.projections)
        return self._by_rough_pilot([index])

    def _by_rough_pilot(self, frames: Sequence[int]) -> Placement:
        """From a quick reconstruction of these frames together."""
        scan, grid = self.scan, self.rough.image
        projections = scan.projections(frames, self.rough, folds=False)
        image = scan.backend.xp.ones(grid.shape, np.float32)
        if not projections.total >= LEAST_EVENTS * projections.event_weight:
            return self._by(self.rough, image, None)
        solver = PoissonTv(scan.backend, projections)
        for done in range(_PASSES):
            scan.model.monitor.progress("making a pilot image", done, _PASSES)
            image = solver.iterate(_TV_WEIGHT, 1)
        return self._by(self.rough, image, projections)

    def _by(self, lors: Lors, image: Array, projections: Projections | None) -> Placement:
        """From an image on the device, and the data that it was fitted to."""
        backend, host, chances = self.scan.backend, self.scan.model.backend, None
        if projections and projections.subsets[0].background is not None:
            parts = []
            for subset in projections.subsets:
                trues = subset.sensitivity * backend.xp.maximum(subset.projector(backend).forward(image), 0)
                share = trues / (trues + subset.background + np.float32(1e-30))
                parts.append(backend.to_host((255 * share + np.float32(0.5)).astype(np.uint8)))
            chances = np.concatenate(parts)
        wanted = self.scan.model.inputs.grid.z_range_mm
        placer = Placer(self.scan.reading, lors, backend.to_host(image), chances, None if self.crops else wanted)
        projector, seen, staying = self._reach
        slabs = projector.slabs.forward(lors.image.resampled(host, placer.image, self.lors.image, smoothly=True))
        stay = np.float32(placer.stay * slabs.sum(dtype=np.float64) / max(placer.image.sum(dtype=np.float64), 1e-30))
        stay *= np.float32(placer.image[..., 0].size / slabs[:, 0].size)
        detected = np.einsum("vlzs,vlzs->vzs", slabs, seen) + stay * staying
        binned = Binned(lors, projections, image) if projections else None
        return Placement(placer, detected, slabs.sum(axis=1) + stay, binned)

    def acceptance(self, placement: Placement, mesh: Mesh) -> Array:
        """The placed events' sensitivity over `SystemModel.pattern`, on a (z, θ, s) mesh over the output. On the host.

        A node gets the events of the heights around it, so they all weigh in, each by its activity. That matters
        where a body ends, since D rises there just as f falls.
        """
        host, grid, own = self.scan.model.backend, self.scan.model.inputs.grid, self.lors.planes
        assert own.z_range_mm and own.slice_thickness_mm
        nodes, step = grid.resized(mesh.shape), own.slice_thickness_mm
        variance = max(((nodes.slice_thickness_mm or 0) / step) ** 2 / 6 + 0.07, 0.22)
        distance = (np.clip(nodes.z, own.z[0], own.z[-1])[:, None] - own.z) / step
        near = np.exp(-np.minimum(distance**2 / variance / 2, 30)).astype(np.float32)
        mean = (near @ placement.detected) / (near @ placement.emitted + np.float32(1e-37))
        logs = np.log(np.maximum(mean, np.float32(1e-6) * mean.max())).swapaxes(0, 1)
        across = [axis.centres for axis in mesh.axes[-2:]]
        values = np.exp(on_grid(host, np.ascontiguousarray(logs), Mesh(own.mesh().axes[-2:]), 1, across))
        # Beyond the middle of its outer slices the detector's acceptance falls to nothing.
        inside = (
            np.minimum(nodes.z - own.z_range_mm[0], own.z_range_mm[1] - nodes.z) + (nodes.slice_thickness_mm or 0) / 2
        )
        values *= np.clip(inside / step, 0, 1).astype(np.float32)[:, None, None]
        return values

    @cached_property
    def _reach(self) -> tuple[ObliqueProjector, Array, Array]:
        """The projector; D as (views, slabs, z, bins); and D at l = 0, for events that stay at their mid-points."""
        model, lors, views = self.scan.model, self.lors, np.arange(self.lors.views)
        chances, factors = model.relative_sensitivity(lors, views), model.attenuation(lors, views)
        projector = ObliqueProjector(model.backend, lors, views)
        seen = projector.onto_slabs(chances if factors is None else chances * factors)
        return projector, seen, (seen[:, lors.slabs // 2] + seen[:, (lors.slabs - 1) // 2]) / 2
