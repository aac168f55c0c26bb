"""Opens and checks everything that a fit reads, before any work is done."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.frames import read_frames
from rdsrebin._io.maps.background import read_background
from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._io.maps.sensitivity import Placement, read_sensitivity
from rdsrebin._io.readers.joined import AmendedSource
from rdsrebin._io.scanners import is_normalisation, load_normalisation
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.events.truncation import warn_of_activity_outside
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.beds import over_beds
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.scanners import inferred
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import Sensitivity, SensitivityMap
from rdsrebin._pipeline.steps.beds import with_decay
from rdsrebin._pipeline.steps.events import first_chunk, open_source, warn_of_other_unit
from rdsrebin._pipeline.steps.grid import GridChooser
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import models_oblique_lors
from rdsrebin._types import Frames


def load_inputs(settings: Settings, monitor: Monitor) -> Inputs:
    """The inputs that the settings name. Events are passed over only if nothing else gives their extent."""
    source = open_source(settings, monitor)
    if source.facts.beds:
        source = with_decay(settings, source, monitor)
    sample, frames = first_chunk(source), _frames(settings, source)
    if settings.randoms == "delayed" and "delayed" not in source.facts.columns:
        raise InputError(
            f"{source.facts.label} marks no delayed events, which --randoms delayed needs. "
            "Add a column 'delayed', pass --delayed-events FILE, or omit the option."
        )
    scanner, given_map = _scanner_and_map(settings, source, monitor)
    source = with_rings(settings, source, scanner)
    chooser = GridChooser(settings, source, scanner, given_map, monitor)
    grid = chooser.grid()
    warn_of_other_unit(source, sample, grid.radius_mm, monitor)
    warn_of_activity_outside(sample, grid.radius_mm, monitor)

    files = [*source.facts.files, *(scanner.files if scanner else ()), *(given_map.files if given_map else ())]
    files += [path for path in (settings.sensitivity, settings.frames, settings.metadata) if isinstance(path, Path)]
    mu_map, backgrounds = None, {}
    if settings.mu_map:
        mu_map, read = read_mu_map(settings.mu_map, source.facts.patient_position, monitor)
        files += read
    for kind, path in {"randoms": settings.randoms, "scatter": settings.scatter}.items():
        if isinstance(path, Path):
            backgrounds[kind], read = read_background(
                path, kind, grid, len(frames) if frames else 1, monitor, settings.max_ring_difference
            )
            files += read

    if source.facts.beds:
        planes, extent = chooser.one_bed
        one = _sensitivity(chooser, replace(grid, slices=planes, z_range_mm=extent), sample)
        sensitivity = over_beds(one, source.facts.beds, extent, grid)
    else:
        sensitivity = _sensitivity(chooser, grid, sample)
    planar = given_map.values.ndim == 2 if given_map else scanner is None
    if not scanner and not source.facts.beds and grid.slices > 1 and models_oblique_lors(settings):
        scanner, sensitivity = _on_own_crystals(
            source, grid, settings.max_ring_difference, sample, sensitivity, monitor
        )
    return Inputs(
        source,
        grid,
        sensitivity,
        frames,
        mu_map,
        files=tuple(dict.fromkeys(files)),
        scanner=scanner,
        planar_map=planar,
        **backgrounds,
    )


def _sensitivity(chooser: GridChooser, grid: SinogramGrid, sample: Chunk) -> Sensitivity:
    """That of one bed position."""
    scanner, limit, monitor = chooser.scanner, chooser.settings.max_ring_difference, chooser.monitor
    if chooser.map:
        placed = chooser.placed_map(grid)
        return scanner.sensitivity(grid, limit, sample, placed) if scanner else placed
    if scanner:
        if not scanner.measured:
            monitor.notice(f"No sensitivity is given; taking it from the geometry of {scanner.name}.")
        return scanner.sensitivity(grid, limit, sample)
    monitor.notice("No sensitivity is given; taking it as 1 everywhere. Pass --sensitivity or --scanner.")
    return SensitivityMap(np.ones((1, 1), np.float32), grid.radius_mm)


def _on_own_crystals(
    source: EventSource, grid: SinogramGrid, limit: int | None, sample: Chunk, given: Sensitivity, monitor: Monitor
) -> tuple[Scanner | None, Sensitivity]:
    """If oblique events join the centres of crystals: those, and the map as a sensitivity of their LORs."""
    if "z1" not in sample or np.array_equal(sample["z1"], sample["z2"]):
        return None, given
    assert isinstance(given, SensitivityMap)
    try:
        scanner = inferred.from_endpoints(source, sample, monitor)
        if not scanner:
            return None, given
        sensitivity = scanner.sensitivity(grid, limit, sample, given)
    except InputError:  # The places form no rings, so the endpoints are taken to lie anywhere.
        return None, given
    layout = scanner.layout
    monitor.notice(
        f"No scanner is given; taking the detector from the events' endpoints: radius {layout.distances_mm.mean():.4g} "
        f"mm, and a length of {np.ptp(layout.ring_z) + layout.ring_pitch_mm:.4g} mm in {len(layout.ring_z)} rings of "
        f"{len(layout.xy)} crystals. --scanner sets it."
    )
    return scanner, sensitivity


def _frames(settings: Settings, source: EventSource) -> Frames | None:
    if settings.frames is None:
        return None
    if "time" not in source.facts.columns:
        raise InputError(
            f"{source.facts.label} has no times, which --frames needs. "
            "Add a column 'time' in seconds, or point to yours with --columns time=NAME."
        )
    return read_frames(settings.frames)


def _scanner_and_map(
    settings: Settings, source: EventSource, monitor: Monitor
) -> tuple[Scanner | None, SensitivityMap | None]:
    """`--sensitivity` is a map, or a normalisation file, which describes the whole scanner."""
    given, scanner = settings.sensitivity, source.facts.scanner
    if given is None:
        return scanner, None
    if not (isinstance(given, Path) and is_normalisation(given)):
        placement = Placement(scanner, None if source.facts.beds else settings.z_range, settings.max_ring_difference)
        return scanner, read_sensitivity(given, settings.sensitivity_kind, monitor, placement)

    if settings.sensitivity_kind == "correction":
        raise InputError(f"{given} is a normalisation file, which says what it holds. Omit --sensitivity-kind.")
    measured = load_normalisation(given, monitor)
    if scanner and scanner.centres.shape != measured.centres.shape:
        raise InputError(f"{given} is for {measured.name}, but the events are from {scanner.name}. Give that one's.")
    if scanner and scanner.max_ring_difference is not None:
        measured = replace(measured, max_ring_difference=scanner.max_ring_difference)
    return measured, None


def with_rings(settings: Settings, source: EventSource, scanner: Scanner | None) -> EventSource:
    """The source with a `ring_difference` column, if `--max-ring-difference` needs one."""
    columns = source.facts.columns
    if settings.max_ring_difference is None or "ring_difference" in columns:
        return source
    if not scanner or "z1" not in columns:
        raise InputError(
            f"{source.facts.label} does not number its rings, which --max-ring-difference needs. "
            "Pass --scanner for events with z1 and z2, or omit the option."
        )
    return AmendedSource(source, scanner=scanner, columns=(*columns, "ring_difference"))
