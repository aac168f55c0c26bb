"""Bed positions, from the times that the bed spent in them.

With decay constant λ, and T the longest time spent in one position, a position's exposure is the sum over its visits of
∫ e^(−λt) dt, over that integral from 0 to T. So the volume holds the counts of a scan that lasts T from the start.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rdsrebin._pet.decay import decay_factor
from rdsrebin._pet.events.source import Bed, Visit


def position_of(offset_mm: float) -> float:
    """The offset without the digits in which headers of one position may differ."""
    return round(offset_mm, 1) + 0.0


def bed_facts(visits: Sequence[Visit], half_life_s: float | None = None) -> dict[str, Any]:
    """The fields of `SourceFacts` for an acquisition in several positions."""

    def undecayed(start_s: float, duration_s: float) -> float:
        return duration_s / decay_factor(half_life_s, start_s, duration_s) if half_life_s else duration_s

    at = defaultdict(list)
    for visit in visits:
        at[visit.offset_mm].append(visit)
    longest = max(math.fsum(visit.duration_s for visit in own) for own in at.values())
    beds = [
        Bed(offset, math.fsum(undecayed(*visit[1:]) for visit in own) / undecayed(0, longest))
        for offset, own in sorted(at.items())
    ]
    return {"beds": tuple(beds), "visits": tuple(visits), "duration_s": longest, "bed_mm": None}
