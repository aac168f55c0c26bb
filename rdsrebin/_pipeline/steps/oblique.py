"""Whether a run models oblique LORs and time of flight (TOF), and the look at the events that settles how."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from rdsrebin._backends.array.events import Rules
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._events import FWHM_PER_SIGMA, MM_PER_PS, length_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.sample import Sample, Sampler
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.bore import Bore
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.system import SystemModel
from rdsrebin._rebin.oblique.events import Reading
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._rebin.oblique.placing import Placing
from rdsrebin._rebin.oblique.scan import ObliqueScan
from rdsrebin._rebin.oblique.sizing import ROUGH, for_resolution
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import models_oblique_lors, places_events

_FIRST_EVENTS = 1 << 14
_LEAST_SAMPLE = 20
_MOST_WITHOUT_TOF = 0.01


def oblique_scan(
    backend: Backend, settings: Settings, inputs: Inputs, stream: Stream, monitor: Monitor
) -> ObliqueScan | None:
    """None if the method and the image need neither oblique LORs nor TOF. Warns of what that loses."""
    first = _first_events(settings, inputs)
    is_oblique = first is not None and inputs.grid.slices > 1 and first.is_oblique
    if settings.axial == "3d" and not is_oblique:
        monitor.warn("--axial 3d has no effect without oblique events and several slices.")
    if first is None:
        return None
    if is_oblique and not places_events(settings):
        _warn_of_ssrb(first, inputs, monitor)
    in_3d = is_oblique and models_oblique_lors(settings)
    timed = "tof" in first.columns and (in_3d or settings.method == "guided" or settings.recon == "em-tv")
    if not (in_3d or timed):
        return None
    return _scan(backend, settings, inputs, stream, in_3d, timed, monitor)


def whole_bore_scan(settings: Settings, inputs: Inputs, stream: Stream, monitor: Monitor) -> ObliqueScan | None:
    """The oblique LORs without TOF, on the host, whatever the method takes. None without events."""
    return _scan(choose_backend(settings.threads), settings, inputs, stream, True, False, monitor)


def _scan(
    backend: Backend, settings: Settings, inputs: Inputs, stream: Stream, in_3d: bool, timed: bool, monitor: Monitor
) -> ObliqueScan | None:
    host, sampler = choose_backend(settings.threads), Sampler(stream.crystals)
    rules = Rules(SinogramGrid(2, 2, 1.0).mesh(), inputs.grid.radius_mm, None, settings.max_ring_difference)
    census, _ = Counting(host, stream, rules, 1).read([], sampler)
    if not census.prompts.sum() > 0:
        return None
    sample = Sample.of(sampler.chunk(), inputs.grid.radius_mm, settings.max_ring_difference)
    sigma_mm = _tof_sigma_mm(settings, inputs, sample, monitor) if timed else None
    if not (in_3d or sigma_mm):
        return None
    bore = _bore(settings, inputs, sample, monitor) if in_3d else None
    ring_mm = bore.ring_mm if bore and sample.keeps_to_rings else 0.0
    reading = Reading(stream, ring_mm, settings.max_ring_difference, sample.tof_step_mm if sigma_mm else 0.0)
    model, use_delayeds = SystemModel(host, inputs, monitor), settings.randoms in (None, "delayed")
    return ObliqueScan(backend, model, reading, census, sample, bore, sigma_mm, use_delayeds)


def oblique_frames(settings: Settings, scan: ObliqueScan | None) -> Callable[[int], ObliqueFrame] | None:
    """From a frame's number to its oblique events. The last one is kept, for its guide and its image to share."""
    return lru_cache(1)(partial(ObliqueFrame, scan, given_weight=settings.tv_weight)) if scan else None


def placing_for(
    settings: Settings, scan: ObliqueScan | None, frames: Callable[[int], ObliqueFrame] | None
) -> Placing | None:
    """None where events count at their mid-points."""
    if not (scan and scan.bore and places_events(settings)):
        return None
    if settings.resolution:
        return Placing(scan, for_resolution(settings.resolution))
    return Placing(scan, ROUGH, frames if settings.method == "guided" else None)


def _first_events(settings: Settings, inputs: Inputs) -> Sample | None:
    """None for events without endpoints, or where neither their z nor their TOF could matter."""
    columns = inputs.source.facts.columns
    if "x1" not in columns or not ("tof" in columns or ("z1" in columns and inputs.grid.slices > 1)):
        return None
    for chunk in inputs.source.chunks(Counter()):
        step = max(length_of(chunk) // _FIRST_EVENTS, 1)
        thinned = {name: values[::step] for name, values in chunk.items()}
        if len(sample := Sample.of(thinned, inputs.grid.radius_mm, settings.max_ring_difference)) >= _LEAST_SAMPLE:
            return sample
    return None


def _warn_of_ssrb(sample: Sample, inputs: Inputs, monitor: Monitor) -> None:
    blur, thickness = sample.ssrb_blur_mm(), inputs.grid.slice_thickness_mm or 0.0
    if blur > thickness:
        monitor.warn(
            f"Oblique events are counted at their mid-points (SSRB), which smears the outer parts of the activity over "
            f"about {blur:.3g} mm, or {blur / thickness:.1f} slices. --axial 3d places them where they came from."
        )
    if inputs.planar_map:
        monitor.notice(
            "The sensitivity applies to every slice, so the scanner's fall-off towards its ends stays in the result. "
            "--axial 3d, or a map with a z axis, removes it."
        )


def _tof_sigma_mm(settings: Settings, inputs: Inputs, sample: Sample, monitor: Monitor) -> float | None:
    """None if TOF cannot be used."""
    facts = inputs.source.facts
    if (lacking := 1 - len(sample.tof_mm) / max(sample.prompt.sum(), 1)) > _MOST_WITHOUT_TOF:
        monitor.warn(f"{facts.label}: {lacking:.0%} of the prompts have no time of flight, so none is used.")
        return None
    if not sample.tof_mm.any():
        monitor.warn(f"{facts.label}: every time of flight is 0, so it is not used. --tof off silences this.")
        return None
    if not facts.tof_fwhm_ps:
        monitor.warn(
            f"{facts.label} has times of flight but does not state their resolution, so they are not used. "
            "Pass --tof-fwhm PS, or --tof off."
        )
        return None
    sigma_mm = facts.tof_fwhm_ps / FWHM_PER_SIGMA * MM_PER_PS
    if fault := sample.tof_misfit(sigma_mm, inputs.grid.radius_mm):
        monitor.warn(
            f"{facts.label}: the times of flight {fault}, so they are not used. Check their unit, and --tof-fwhm."
        )
        return None
    if sample.tof_seems_reversed(sigma_mm):
        remedy = "Leave out --tof flip" if settings.tof == "flip" else "Pass --tof flip"
        monitor.warn(
            f"{facts.label}: the opposite sign of the time of flight explains the events better, so it is not used. "
            f"{remedy} to use it."
        )
        return None
    return math.sqrt(sigma_mm**2 + sample.tof_step_mm**2 / 6)  # rounded to a bin, then spread over it


def _bore(settings: Settings, inputs: Inputs, sample: Sample, monitor: Monitor) -> Bore:
    beds = inputs.source.facts.beds
    if inputs.scanner:
        bore = Bore.of_scanner(inputs.scanner, settings.max_ring_difference)
        bore = replace(bore, beds=beds) if beds else bore
    else:
        bore = Bore.of_ends(*sample.ends)
        low, high = bore.z_range_mm
        monitor.notice(
            f"No scanner is given; taking the detector from the events' endpoints: radius {bore.radius_mm.mean():.4g} "
            f"mm, and a length of {high - low:.4g} mm, from z = {low:.4g} to {high:.4g}. --scanner sets it."
        )
    if inputs.planar_map and inputs.grid.slices > 1 and models_oblique_lors(settings):
        monitor.notice(
            "The sensitivity has no z axis; taking it for the middle of the detector, and correcting the fall-off "
            "towards its ends."
        )
    return bore
