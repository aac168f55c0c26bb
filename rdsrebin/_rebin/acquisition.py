"""An acquisition as the fit sees it: for each frame, counts, sensitivity and background on one mesh of nodes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._backends.array.events import CENTRED, DELAYED, PROMPT, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._events import Events
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.stream import Batch, Stream
from rdsrebin._pet.model import background
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.sensitivity import bin_sensitivity
from rdsrebin._pet.model.system import SystemModel
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap, spans
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._rebin.oblique.linear import Binned
from rdsrebin._rebin.oblique.placing import Placement, Placing
from rdsrebin._rebin.oblique.scatter import ScatterEstimator
from rdsrebin._types import Array


@dataclass(frozen=True)
class Sampling:
    """How the events are to be deposited."""

    nodes: Mesh
    folds: int = 1
    seed: int = 0
    nearest: bool = False
    max_ring_difference: int | None = None
    use_delayeds: bool = True
    """They estimate the randoms. If not, they are dropped."""

    def stream(self, inputs: Inputs, monitor: Monitor) -> Stream:
        return Stream(inputs.source, inputs.frames, monitor, self.folds, self.seed)


@dataclass(frozen=True)
class Frame:
    """One frame's events. Arrays are on the device."""

    index: int
    observed: Observed
    sensitivity: Array
    """For each bin of the output, attenuation included."""
    prompts: float
    delayed: float
    oblique: ObliqueFrame | None = None
    """The same events on their oblique LORs or with their time of flight, where a guide or an image needs them."""
    binned: Binned | None = None
    """Likewise, where they were placed."""


class Acquisition:
    """Makes the first pass over the events when it is built, and further ones if the frames need them."""

    def __init__(
        self,
        backend: Backend,
        inputs: Inputs,
        sampling: Sampling,
        wanted: Sequence[int],
        monitor: Monitor,
        placing: Placing | None = None,
        scatter: ScatterEstimator | None = None,
    ) -> None:
        """Without `placing`, an oblique event counts at the z of its mid-point (SSRB)."""
        self.backend, self.inputs, self.sampling, self.wanted, self.monitor = backend, inputs, sampling, wanted, monitor
        self._model, self._placing, self._degree = (
            SystemModel(backend, inputs, monitor),
            placing,
            int(not sampling.nearest),
        )
        self.scatter = scatter
        self._placement = placing.of_study() if placing else None
        with monitor.timed("read"):
            self._on_nodes, self.sensitivity = self._sensitivities(self._placement)
            """The second is for each bin of the output, attenuation included; on the device."""
            grid = inputs.grid
            rules = Rules(sampling.nodes, grid.radius_mm, grid.z_range_mm, sampling.max_ring_difference, self._live())
            layers = sampling.folds + (sampling.use_delayeds and "delayed" in inputs.source.facts.columns)
            stream = sampling.stream(inputs, monitor)
            self._counting = Counting(backend, stream, replace(rules, nearest=sampling.nearest), layers)
            first = [] if placing and inputs.frames else wanted[: self._counting.frames_at_once]
            place = self._placement.placer if self._placement and (first or (placing and placing.crops)) else None
            self.census, self._counts = self._counting.read(first, place)
        self._tallies = self.census.tallies.copy()

    def frames(self) -> Iterator[Frame]:
        """The wanted frames in turn. Each is forgotten once it is handed out."""
        for place, index in enumerate(self.wanted):
            yield self._frame(index, self.wanted[place:][: self._counting.frames_at_once])

    def _frame(self, index: int, next_few: Sequence[int]) -> Frame:
        own = self._placing.of_frame(index) if self._placing and self.inputs.frames else None
        with self.monitor.timed("read"):
            on_nodes, on_bins = self._sensitivities(own) if own else (self._on_nodes, self.sensitivity)
            if own:
                census, self._counts = self._counting.read([index], _only(index, own.placer))
                self._tallies[index] = census.tallies[index]
            elif index not in self._counts:
                _, self._counts = self._counting.read(next_few)
            observed = self._observed(index, self._counts.pop(index), on_nodes)
        prompts, delayed = self._tallies[index, 1, [PROMPT, DELAYED]].tolist()
        placement = own or self._placement
        return Frame(index, observed, on_bins, prompts, delayed, binned=placement.binned if placement else None)

    def _sensitivities(self, placement: Placement | None) -> tuple[Array, Array]:
        """On the nodes and on the output's bins, attenuation included."""
        backend, grid, nodes = self.backend, self.inputs.grid, self.sampling.nodes
        if placement and self._placing:
            on_bins = backend.to_device(self._placing.acceptance(placement, grid.mesh()))
            same = nodes.shape == grid.shape
            on_nodes = on_bins if same else backend.to_device(self._placing.acceptance(placement, nodes))
            return on_nodes * self._pattern[0], on_bins * self._pattern[1]
        on_nodes, source = self._detection, self.inputs.sensitivity
        alike = isinstance(source, LorSensitivity) and self._degree and nodes == grid.mesh()
        on_bins = on_nodes if alike else bin_sensitivity(backend, source, grid)
        if (factors := self._attenuation) is None:
            return on_nodes, on_bins
        return on_nodes * factors, on_bins * (
            factors if nodes.shape == grid.shape else self._model.plane_attenuation(grid)
        )

    @cached_property
    def _detection(self) -> Array:
        """On the nodes, under SSRB and without attenuation."""
        return self._model.detection(self.inputs.grid, self.sampling.nodes, self._degree)

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """(θ, s) on the nodes and on the bins."""
        grid = replace(self.inputs.grid, slices=1, z_range_mm=None)
        on_nodes = self._model.pattern(grid, self.sampling.nodes, self._degree)
        return on_nodes, bin_sensitivity(self.backend, self.inputs.sensitivity, grid)

    @cached_property
    def _attenuation(self) -> Array | None:
        """Of the LORs that lie in the slices. For placed events they only serve to check the µ-map's place."""
        mesh = self._rough_mesh if self._placing else self.sampling.nodes
        return self._model.plane_attenuation(self.inputs.grid.resized(mesh.shape))

    @property
    def _rough_mesh(self) -> Mesh:
        return self.sampling.nodes.resized(np.minimum(self.sampling.nodes.shape, (24, 12, 96)).tolist())

    def _observed(self, frame: int, layers: Array, sensitivity: Array) -> Observed:
        backend, inputs, nodes, folds = self.backend, self.inputs, self.sampling.nodes, self.sampling.folds
        layers *= sensitivity > 0  # what rounding spilt into a gap would leave the objective with no minimum
        delayed, unit = self._tallies[frame, 1, DELAYED], self.census.event_weight([frame])
        extra = []
        if len(layers) > folds and delayed:
            extra.append(background.from_delayeds(backend, layers[folds], self._detection, nodes, delayed / unit))
        if inputs.randoms is not None or inputs.scatter is not None:
            extra += self._model.backgrounds(inputs.grid, self._detection, nodes, [frame], self.census).values()
        if self.scatter:
            extra.append(self.scatter.level(backend, [frame], inputs.grid, nodes) * self._detection)
        mean: Array = sum(extra) if extra else None
        observed = Observed(nodes, layers[:folds], sensitivity, mean, unit)
        if mean is not None and 0 < observed.total < float(mean.sum(dtype=np.float64)):
            self.monitor.warn("The randoms and scatter outnumber the prompts. Check their scale and their frames.")
        if inputs.mu_map:
            self._check_mu_map(observed)
        return observed

    def _check_mu_map(self, observed: Observed) -> None:
        from rdsrebin._pet.model.attenuation import warn_if_misplaced

        if not self._placing:
            return warn_if_misplaced(self._attenuation, observed.trues, self.monitor)
        rough = observed.pooled().on(self.backend, self._rough_mesh)
        warn_if_misplaced(self._attenuation, rough.trues, self.monitor)

    def _live(self) -> Array | None:
        """Where events can be detected, for `Rules.live`: from the map if it spans the grid, else from the nodes."""
        source, grid = self.inputs.sensitivity, self.inputs.grid
        if isinstance(source, SensitivityMap) and spans(source, grid):
            kinds = np.uint8(1) if source.centred is None else np.where(source.centred, CENTRED, 1)
            values = source.values.max(axis=0) if self._placing and source.values.ndim == 3 else source.values
            live = self.backend.to_device((values > 0) * kinds, np.uint8)
        else:
            live = ((self._pattern[0] if self._placing else self._detection) > 0).astype(np.uint8)
            live[..., 0, :] = live[..., 0, :] | live[..., 0, ::-1]  # a periodic seam is not mirrored, but a bin is
        live = live.reshape(-1, *live.shape[-2:])
        if bool((live == live[0]).all()):  # One plane stays in the processor's cache.
            live = live[:1].copy()
        return None if bool((live == 1).all()) else live


def _only(frame: int, place: Callable[[Batch], Events]) -> Callable[[Batch], Events]:
    return lambda batch: place(batch) if batch.frame == frame else batch.events
