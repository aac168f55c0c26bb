"""An acquisition with its oblique LORs and its time of flight (TOF): the data of a pilot image, for any frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from rdsrebin._backends.array.events import PROMPT
from rdsrebin._backends.backend import Backend
from rdsrebin._density.observed import FOLDS
from rdsrebin._pet.events.counting import Census
from rdsrebin._pet.events.sample import Sample
from rdsrebin._pet.image_grid import ImageGrid, gaussian
from rdsrebin._pet.model import background
from rdsrebin._pet.model.bore import Bore
from rdsrebin._pet.model.lors import Lors, ObliqueProjector
from rdsrebin._pet.model.system import SystemModel
from rdsrebin._rebin.oblique.events import Reading, count, view_subsets
from rdsrebin._rebin.oblique.sizing import Detail, choose_lors
from rdsrebin._recon.projections import Projections, Subset
from rdsrebin._types import Array


@dataclass(frozen=True, eq=False)
class ObliqueScan:
    """Events are binned, and the model is built, on the host. What the solver needs then goes to `backend`."""

    backend: Backend
    model: SystemModel
    reading: Reading
    census: Census
    """Of all events within the radius, at any z."""
    sample: Sample
    bore: Bore | None
    """None if LORs are taken to lie in the slice of their mid-point, and only TOF is used."""
    tof_sigma_mm: float | None
    use_delayeds: bool
    scatter: Callable[[Sequence[int], Lors, Array], Array] | None = None
    """From frames, cells and some of their views to an estimate of the scatter there, over the sensitivity."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_sensitivity", lru_cache(2)(self._sensitivity))

    def prompts(self, frames: Sequence[int]) -> float:
        """Their number, whatever their weights."""
        return float(self.census.tallies[list(frames), 0, PROMPT].sum())

    def lors(self, events: float, size: int | None, detail: Detail) -> Lors:
        """Suited to so many events, and to an image of `size` pixels or else one for each bin."""
        wanted = ImageGrid.over(self.model.inputs.grid, size)
        return choose_lors(self.sample, events, wanted, self.bore, self.tof_sigma_mm, detail)

    def projections(self, frames: Sequence[int], lors: Lors, folds: bool = True) -> Projections:
        """The events of some frames together. It takes a pass."""
        return self.modelled(frames, lors, *self.counted(frames, lors, folds, 1), 1)

    def counted(self, frames: Sequence[int], lors: Lors, folds: bool, every: int) -> tuple[Array, Array | None]:
        """The first half of `projections`: the prompts on the cells, and any delayeds on `lors.planes`.

        One event stands for `every` so many.
        """
        late = self.use_delayeds and self.census.delayed[list(frames)].sum() > 0
        by_fold = folds or self.reading.stream.folds > FOLDS
        prompts, delayeds = count(self.model.backend, self.reading, lors, frames, by_fold, late, every)
        return prompts, delayeds if late else None

    def modelled(
        self, frames: Sequence[int], lors: Lors, prompts: Array, delayeds: Array | None, every: int
    ) -> Projections:
        """The second half."""
        unit, all_folds = every * self.census.event_weight(frames), self.reading.stream.folds
        late_events = self.census.delayed[list(frames)].sum() / unit
        if all_folds > FOLDS:  # Further folds are kept back to judge the methods, so no pilot may see them.
            prompts, unit = prompts[:FOLDS] * np.float32(all_folds / FOLDS), unit * all_folds / FOLDS
        views = view_subsets(lors)
        counts = np.split(prompts, np.cumsum([len(own) for own in views])[:-1], axis=1)
        backgrounds = self._backgrounds(frames, lors, delayeds, late_events)

        def subset(k: int) -> Subset:
            parts = [self.model.background(lors, views[k], *background) for background in backgrounds]
            if self.scatter:
                parts.append(self.scatter(frames, lors, views[k]) * self.model.sensitivity(lors, views[k]))
            mean = self.backend.to_device(sum(parts[1:], parts[0]), np.float32) if parts else None
            projector = cache(partial(ObliqueProjector, lors=lors, views=views[k]))
            own = counts[k] if self.backend.device == "cpu" else self.backend.to_device(counts[k])
            return Subset(projector, own, sensitivity[k], mean)

        sensitivity = self._sensitivity(lors)
        subsets = tuple(map(subset, range(len(views))))
        return Projections(lors.image, subsets, unit, lors.share)

    def _sensitivity(self, lors: Lors) -> list[Array]:
        """For each subset, attenuation included. Frames share it."""

        def one(views: Array) -> Array:
            values, factors = self.model.sensitivity(lors, views), self.model.attenuation(lors, views)
            values *= np.float32(1 / lors.views)
            return values if factors is None else np.multiply(values, factors, out=values)

        found: list[Array] = []
        for views in view_subsets(lors):
            self.model.monitor.progress("modelling oblique LORs", len(found), len(view_subsets(lors)))
            found.append(self.backend.to_device(one(views), np.float32))
        return found

    def _backgrounds(
        self, frames: Sequence[int], lors: Lors, delayeds: Array | None, delayed_events: float
    ) -> list[tuple[Array, Array]]:
        """Each as `SystemModel.background` takes it."""
        model, planes = self.model, lors.planes
        if delayeds is None and model.inputs.randoms is None and model.inputs.scatter is None:
            return []
        detection = model.detection(planes, planes.mesh())
        found = list(model.backgrounds(planes, detection, planes.mesh(), frames, self.census).items())
        if delayeds is not None:
            smooth = background.from_delayeds(model.backend, delayeds, detection, planes.mesh(), delayed_events)
            found.append(("randoms", smooth))
        return [(by_height, self._along(kind, lors)) for kind, by_height in found]

    def _along(self, kind: str, lors: Lors) -> Array:
        """The share of a background in each TOF stretch. Randoms fill the coincidence window evenly. Scatter from
        a file states none, and is taken to be spread as the prompts are, blurred by a quarter of the image's width."""
        if not lors.tof:
            return np.ones(1)
        tof, step = self.sample.tof_mm, lors.tof.step_mm
        edges = np.r_[lors.along - step / 2, lors.along[-1] + step / 2]
        if kind == "randoms":
            window = float(np.quantile(abs(tof), 0.9995))
            return np.diff(np.clip(edges, -window, window)) / (2 * window + 1e-9)
        profile = gaussian(len(lors.along), lors.image.width_mm / 4 / step) @ np.histogram(np.r_[tof, -tof], edges)[0]
        return profile / max(profile.sum(), 1e-30)
