"""The account of a whole acquisition, with a refusal or warnings if too many events were dropped."""

from collections import Counter

from rdsrebin._backends.array.events import DELAYED, PROMPT
from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.clock import check_times, scan_span, unit_hint, warn_of_idle_frames
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._pet.events.stream import UNFRAMED
from rdsrebin._pet.model.sensitivity import extrapolated
from rdsrebin._pipeline.steps.images import image_units
from rdsrebin._rebin.acquisition import Acquisition
from rdsrebin._rebin.results import Study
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


def study_of(backend: Backend, settings: Settings, acquisition: Acquisition, monitor: Monitor) -> Study:
    """What all frames share, from the first pass over the events."""
    inputs, census = acquisition.inputs, acquisition.census
    facts, dropped, used = inputs.source.facts, census.dropped, census.events(PROMPT)
    if acquisition.sampling.use_delayeds:
        used += census.events(DELAYED)
    elif census.events(DELAYED):
        dropped["delayed, and not used for the randoms"] = census.events(DELAYED)
    read = used + dropped.total()
    if not census.prompts.sum() > 0:
        raise _nothing_left(facts, dropped, read)
    for reason, (share, remedy) in _REMEDIES.items():
        if dropped[reason] > share * read:
            monitor.warn(f"{dropped[reason]:,} of {read:,} events were dropped: {reason}. {remedy}")
    span = scan_span(facts, census.clock, monitor)
    scan_s = span[1] - span[0] if span else 0.0
    check_times(facts, census.clock, inputs.frames, scan_s, monitor)
    if inputs.frames:
        warn_of_idle_frames(inputs.frames, census.prompts, scan_s, monitor, unit_hint(facts))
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
        time_span_s=span,
        count_rate=census.clock.rate(),
        image_units=image_units(settings, inputs.grid),
        patient_position=facts.patient_position,
        metadata=facts.metadata,
    )


def _nothing_left(facts: SourceFacts, dropped: Counter[str], read: int) -> InputError:
    causes = ", ".join(f"{count:,} {reason}" for reason, count in dropped.most_common()) or "no prompt has weight"
    commonest = max(dropped, key=dropped.__getitem__, default="")
    remedy = _REMEDIES[commonest][1] if commonest in _REMEDIES else "Check the file and the options."
    if commonest == UNFRAMED:
        remedy = "Check --frames, which count from the first event." + unit_hint(facts)
    return InputError(f"{facts.label}: no events are left to fit, of {read:,} ({causes}). {remedy}")
