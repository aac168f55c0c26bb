"""What a fit must settle about an acquisition in several bed positions."""

import math
from contextlib import suppress

from rdsrebin._errors import InputError
from rdsrebin._io.readers.joined import changed
from rdsrebin._monitor import Monitor
from rdsrebin._pet.decay import half_life_of
from rdsrebin._pet.events.beds import bed_facts
from rdsrebin._pet.events.source import EventSource
from rdsrebin._settings import Settings

_NOTABLE_WAIT_S = 120
"""F-18 loses over 1% in this time."""
_MOST_HALF_LIVES = 40


def with_decay(settings: Settings, source: EventSource, monitor: Monitor) -> EventSource:
    """The source with the exposure of each bed position lowered by the decay before it."""
    facts = source.facts
    if settings.frames is not None:
        raise InputError(
            f"{facts.label}: the scan has {len(facts.beds)} bed positions, so each frame would see another part of the "
            "body. Omit --frames, or fit the files of each position on their own."
        )
    first, last = facts.beds[0].offset_mm, facts.beds[-1].offset_mm
    monitor.notice(
        f"Joining {len(facts.beds)} bed positions, which add {first:g} to {last:g} mm to z. "
        f"Counts are those of {facts.duration_s:g} s in each."
    )
    half_life_s = half_life_of(settings.nuclide) if settings.nuclide else settings.half_life
    with suppress(InputError):
        half_life_s = half_life_s or half_life_of(str(facts.metadata.get("TracerRadionuclide", "")))
    starts = [visit.start_s for visit in facts.visits]
    if any(map(math.isnan, starts)):
        if half_life_s:
            monitor.warn("The files do not say when each bed position began, so decay between them is not corrected.")
    elif half_life_s and max(starts) > _MOST_HALF_LIVES * half_life_s:
        raise InputError(
            f"{facts.label}: the last bed position begins {max(starts) / half_life_s:.0f} half-lives after the first. "
            "Check that the files are of one study, and --nuclide or --half-life (in seconds)."
        )
    elif half_life_s:
        monitor.notice(f"Decay between the bed positions is corrected with a half-life of {half_life_s:g} s.")
        return changed(source, **bed_facts(facts.visits, half_life_s))
    elif max(starts) > _NOTABLE_WAIT_S:
        monitor.warn(
            f"The bed positions begin up to {max(starts):g} s apart, and decay between them is not corrected. "
            "Pass --nuclide or --half-life."
        )
    return source
