"""An acquisition as the fit sees it: for each frame, counts, weights and background on one mesh of nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdsrebin._backends.array.events import CENTRED, DELAYED, PROMPT, Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.clock import covered
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.stream import UNFRAMED, Stream
from rdsrebin._pet.model import background
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.sensitivity import bin_sensitivity, node_sensitivity
from rdsrebin._pet.scanners.sensitivity import SensitivityMap, is_lattice, spans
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


@dataclass(frozen=True)
class Frame:
    """One frame's events. Arrays are on the device."""

    index: int
    observed: Observed
    sensitivity: Array
    """For each bin of the output, attenuation included."""
    prompts: float
    delayed: float


class Acquisition:
    """Makes the first pass over the events when it is built, and further ones if the frames need them."""

    def __init__(
        self, backend: Backend, inputs: Inputs, sampling: Sampling, wanted: Sequence[int], monitor: Monitor
    ) -> None:
        self.backend, self.inputs, self.sampling, self.wanted, self.monitor = backend, inputs, sampling, wanted, monitor
        grid, nodes = inputs.grid, sampling.nodes
        self._detection = node_sensitivity(backend, inputs.sensitivity, grid, nodes, 0 if sampling.nearest else 1)
        self._weight = self._detection
        self.sensitivity = bin_sensitivity(backend, inputs.sensitivity, grid)
        """For each bin of the output, attenuation included; on the device."""
        self._attenuation = None
        if inputs.mu_map:
            from rdsrebin._pet.model.attenuation import attenuation_factors

            self._attenuation = on_bins = attenuation_factors(
                backend, inputs.mu_map, grid.resized(nodes.shape), monitor
            )
            if nodes.shape != grid.shape:
                on_bins = attenuation_factors(backend, inputs.mu_map, grid, monitor)
            self._weight, self.sensitivity = self._detection * self._attenuation, self.sensitivity * on_bins

        rules = Rules(nodes, grid.radius_mm, grid.z_range_mm, sampling.max_ring_difference, self._live_bins())
        rules = replace(rules, nearest=sampling.nearest)
        layers = sampling.folds + (sampling.use_delayeds and "delayed" in inputs.source.facts.columns)
        stream = Stream(inputs.source, inputs.frames, monitor, sampling.folds, sampling.seed)
        self._counting = Counting(backend, stream, rules, layers)
        self.census, self._counts = self._counting.read(wanted[: self._counting.frames_at_once])

    def frames(self) -> Iterator[Frame]:
        """The wanted frames in turn. Each is forgotten once it is handed out."""
        for place, frame in enumerate(self.wanted):
            with self.monitor.timed("read"):
                if frame not in self._counts:
                    _, self._counts = self._counting.read(self.wanted[place:][: self._counting.frames_at_once])
                observed = [self._observed(frame, self._counts.pop(frame))]
            counted = float(self.census.prompts[frame]), float(self.census.delayed[frame])
            yield Frame(frame, observed.pop(), self.sensitivity, *counted)

    def _observed(self, frame: int, layers: Array) -> Observed:
        backend, inputs, nodes, folds = self.backend, self.inputs, self.sampling.nodes, self.sampling.folds
        layers *= self._detection > 0  # what rounding spilt into a gap would leave the objective with no minimum
        events, weight = self.census.tallies[frame]
        extra = []
        if len(layers) > folds and weight[DELAYED]:
            extra.append(background.from_delayeds(backend, layers[folds], self._detection, nodes, events[DELAYED]))
        for expected, share in ((inputs.randoms, self._share_of_time), (inputs.scatter, self._share_of_prompts)):
            if expected is not None:
                own = expected[frame] if len(expected) > 1 else expected[0] * (share(frame) if inputs.frames else 1.0)
                lattice = is_lattice(inputs.sensitivity) or getattr(inputs.sensitivity, "centred", None) is not None
                extra.append(background.from_bins(backend, own, inputs.grid, self._detection, nodes, lattice))
        mean: Array = sum(extra) if extra else None
        observed = Observed(
            nodes, layers[:folds], self._weight, mean, float(weight[PROMPT] / max(events[PROMPT], 1)) or 1.0
        )
        if mean is not None and 0 < observed.total < float(mean.sum(dtype=np.float64)):
            self.monitor.warn("The randoms and scatter outnumber the prompts. Check their scale and their frames.")
        if self._attenuation is not None:
            from rdsrebin._pet.model.attenuation import warn_if_misplaced

            warn_if_misplaced(self._attenuation, observed.trues, self.monitor)
        return observed

    def _share_of_time(self, frame: int) -> float:
        return float(covered(self.inputs.frames or (), self.census.clock.last - self.census.clock.first)[frame])

    def _share_of_prompts(self, frame: int) -> float:
        census = self.census
        framed = census.tallies[:, 0].sum()
        return float(census.prompts[frame] / census.prompts.sum() * framed / (framed + census.left_out[UNFRAMED]))

    def _live_bins(self) -> Array | None:
        """Where events can be detected, for `Rules.live`: from the map if it spans the grid, else from the nodes."""
        source, grid = self.inputs.sensitivity, self.inputs.grid
        if isinstance(source, SensitivityMap) and spans(source, grid):
            kinds = np.uint8(1) if source.centred is None else np.where(source.centred, CENTRED, 1)
            live = self.backend.to_device((source.values > 0) * kinds, np.uint8)
        else:
            live = (self._detection > 0).astype(np.uint8)
            live[..., 0, :] = live[..., 0, :] | live[..., 0, ::-1]  # a periodic seam is not mirrored, but a bin is
        return None if bool((live == 1).all()) else live.reshape(-1, *live.shape[-2:])
