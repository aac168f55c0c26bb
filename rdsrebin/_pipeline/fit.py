"""From opened inputs to fitted frames: count the events, fit each frame, and reconstruct it if asked."""

from collections.abc import Iterator, Sequence

from rdsrebin._backends.array.events import DELAYED, PROMPT
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.acquisition import Acquisition
from rdsrebin._pet.clock import warn_of_idle_frames
from rdsrebin._pet.inputs import Inputs
from rdsrebin._pet.results import FrameFit, Study
from rdsrebin._pet.weights import extrapolated
from rdsrebin._pipeline.device import backend_for
from rdsrebin._pipeline.images import add_image, image_units
from rdsrebin._pipeline.methods import fit_frame
from rdsrebin._pipeline.plan import Plan, make_plan
from rdsrebin._settings import Settings

_REMEDIES = {
    "not finite": (0.01, "Check the file for missing values."),
    "coincident endpoints": (0.01, "Check which columns are the two ends (--columns)."),
    "negative or missing weight": (0.0, "Mark delayeds in a `delayed` column, not with negative weights."),
    "outside the field of view": (0.2, "Check --radius and the unit of length."),
    "outside the z range": (0.5, "Check --z-range."),
    "zero sensitivity": (0.01, "The map may be turned, mirrored or for another --radius or scanner."),
}
"""For a reason to drop events: the share above which it is worth a warning, and what to do."""


def fit_study(
    settings: Settings, inputs: Inputs, monitor: Monitor, only: Sequence[int] | None = None
) -> tuple[Study, Iterator[FrameFit]]:
    """The account of the whole acquisition, and the fits of its frames (or `only` some), each made when asked for."""
    host = choose_backend(settings.threads)
    wanted = range(inputs.frame_count) if only is None else only
    with monitor.timed("read"), host.exclusive():
        plan = make_plan(host, settings, inputs, monitor)
        backend = backend_for(settings, inputs.grid, monitor, plan.sampling.nodes.size)
        acquisition = Acquisition(backend, plan.inputs, plan.sampling, wanted, monitor)
        study = _study(backend, settings, acquisition, monitor)
    return study, _fits(backend, settings, plan, acquisition, study, monitor)


def _fits(
    backend: Backend, settings: Settings, plan: Plan, acquisition: Acquisition, study: Study, monitor: Monitor
) -> Iterator[FrameFit]:
    for done, (frame, observed) in enumerate(acquisition.frames()):
        if study.frames:
            monitor.progress("fitting frames", done, len(acquisition.wanted))
        with backend.exclusive():
            fit = fit_frame(backend, settings, plan, acquisition, frame, observed, monitor)
            with monitor.timed("recon"):
                fit = add_image(fit, study, frame, settings, backend, monitor, observed)
        del observed
        yield fit


def _study(backend: Backend, settings: Settings, acquisition: Acquisition, monitor: Monitor) -> Study:
    inputs, census = acquisition.inputs, acquisition.census
    facts, dropped, used = inputs.source.facts, census.dropped, census.events(PROMPT)
    if acquisition.sampling.use_delayeds:
        used += census.events(DELAYED)
    elif census.events(DELAYED):
        dropped["delayed, and not used for the randoms"] = census.events(DELAYED)
    read = used + dropped.total()
    if not census.prompts.sum() > 0:
        name = facts.files[0] if facts.files else "the events"
        causes = ", ".join(f"{count:,} {reason}" for reason, count in dropped.most_common())
        remedy = _REMEDIES.get(
            max(dropped, key=dropped.__getitem__, default=""), (0, "Check the file and the options.")
        )
        raise InputError(
            f"{name}: no events are left to fit, of {read:,} ({causes or 'no prompt has weight'}). {remedy[1]}"
        )
    for reason, (share, remedy_text) in _REMEDIES.items():
        if dropped[reason] > share * read:
            monitor.warn(f"{dropped[reason]:,} of {read:,} events were dropped: {reason}. {remedy_text}")
    if inputs.frames:
        warn_of_idle_frames(inputs.frames, census.prompts, census.clock.last - census.clock.first, monitor)
    sensitivity = backend.to_host(acquisition.sensitivity)
    return Study(
        grid=inputs.grid,
        sensitivity=sensitivity,
        unmeasured=sensitivity == 0,
        extrapolated=backend.to_host(extrapolated(backend, acquisition.sensitivity, inputs.grid)),
        device=backend.device,
        frames=inputs.frames,
        events_read=read,
        events_used=used,
        dropped=dict(dropped),
        time_span_s=census.clock.span,
        count_rate=census.clock.rate(),
        image_units=image_units(settings, inputs.grid),
        patient_position=facts.patient_position,
        metadata=facts.metadata,
    )
