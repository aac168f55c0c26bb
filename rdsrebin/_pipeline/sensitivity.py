"""A sensitivity map and its picture, from a scanner, a normalisation file or a reference scan."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._backends.choice import choose_backend
from rdsrebin._errors import InputError
from rdsrebin._io.files import replacing
from rdsrebin._io.maps.phantom import read_slice
from rdsrebin._io.maps.sensitivity import require_map_ending, write_sensitivity
from rdsrebin._io.memory import require_memory
from rdsrebin._io.report.sensitivity import draw_sensitivity
from rdsrebin._io.scanners import is_normalisation, load_normalisation, load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.reference import between_lines, measured_map, net_counts
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import LorSensitivity, SensitivityMap
from rdsrebin._pet.simulation.phantoms import Ellipses, Phantom
from rdsrebin._pet.simulation.scans import bin_means
from rdsrebin._pipeline.steps.events import first_chunk, open_source
from rdsrebin._pipeline.steps.grid import GridChooser
from rdsrebin._pipeline.steps.inputs import with_rings
from rdsrebin._settings import Settings
from rdsrebin._types import Array
from rdsrebin._wording import dimensions


@dataclass(frozen=True)
class KnownSource:
    """The source of a reference scan. It is the same at every z."""

    shape: tuple[float, float] | Path
    """The inner and outer radius of a uniform annulus, or an image."""
    centre: tuple[float, float]
    mu_per_mm: float
    """Wherever it has activity."""

    def projection(self, grid: SinogramGrid) -> Array:
        """(θ, s): the mean over each bin of the activity along a line, times the photons' chance to get out."""
        (activity, body), (x, y) = self._phantoms(), self.centre

        def seen(theta: Array, s: Array) -> Array:
            s = s - x * np.cos(theta) - y * np.sin(theta)
            return activity.project(theta, s) * (
                np.exp(-self.mu_per_mm * body.project(theta, s)) if self.mu_per_mm else 1
            )

        return bin_means(seen, grid)

    def _phantoms(self) -> tuple[Phantom, Phantom]:
        if isinstance(self.shape, Path):
            image = read_slice(self.shape)
            return image, replace(image, values=image.values > 0)
        annulus = Ellipses(
            np.array([[0, 0, r, r, 0, level] for r, level in zip(self.shape, (-1, 1), strict=True) if r])
        )
        return annulus, annulus


def write_map(settings: Settings, source: KnownSource | None, monitor: Monitor) -> None:
    """`settings.events` are the reference scan of `source`, and `settings.sensitivity` is a normalisation file."""
    out = settings.out
    assert out
    require_map_ending(out)
    picture = out.with_name(out.name.removesuffix(".gz")).with_suffix(".png")
    if out.exists() and any(path.exists() and out.samefile(path) for path in settings.events):
        raise InputError(f"{out} is one of the files being read. Choose another --out.")
    with replacing(out, settings.overwrite) as map_file, replacing(picture, settings.overwrite) as picture_file:
        title, grid, sensitivity = _from_scan(settings, source, monitor) if source else _from_scanner(settings, monitor)
        write_sensitivity(map_file, sensitivity)
        draw_sensitivity(picture_file, title, grid, sensitivity.values)
    monitor.notice(
        f"Wrote {out} and {picture}: {dimensions(grid.shape)} bins over a radius of {grid.radius_mm:g} mm, "
        f"{np.mean(sensitivity.values == 0):.1%} of them zero."
    )


def _from_scan(settings: Settings, known: KnownSource, monitor: Monitor) -> tuple[str, SinogramGrid, SensitivityMap]:
    source = open_source(settings, monitor)
    if source.facts.beds:
        raise InputError(
            f"{source.facts.label} was taken at several bed positions, so its z is not the scanner's. "
            "Give --reference the files of one position."
        )
    sample, scanner, limit = first_chunk(source), source.facts.scanner, settings.max_ring_difference
    source = with_rings(settings, source, scanner)
    grid, label = GridChooser(settings, source, scanner, None, monitor).grid(), source.facts.label
    backend, projection = choose_backend(), known.projection(grid)
    measured = measured_map(label, net_counts(backend, source, grid, limit, monitor), projection, grid, monitor)
    if scanner and isinstance(lines := scanner.sensitivity(grid, limit, sample), LorSensitivity):
        measured = between_lines(backend, measured, lines, scanner.map(grid, limit), grid)
    return f"Reference scan {Path(label).name}", grid, measured


def _from_scanner(settings: Settings, monitor: Monitor) -> tuple[str, SinogramGrid, SensitivityMap]:
    if settings.scanner:
        scanner = load_scanner(settings.scanner, monitor)
    elif is_normalisation(settings.sensitivity):
        scanner = load_normalisation(settings.sensitivity, monitor)
    else:
        raise InputError(
            f"{settings.sensitivity} is no normalisation file. Give a Siemens norm.n.hdr or a PETSIRD file."
        )
    grid = _grid(settings, scanner)
    title = f"{scanner.name}, from its {'normalisation' if scanner.measured else 'geometry'}"
    return title, grid, scanner.map(grid, settings.max_ring_difference)


def _grid(settings: Settings, scanner: Scanner) -> SinogramGrid:
    """The scanner's own grid with the user's changes. A new z range keeps the thickness of the slices."""
    own = scanner.default_grid(settings.max_ring_difference)
    if own.z_range_mm is None and (settings.z_range or (settings.slices or 1) > 1):
        raise InputError(f"{scanner.name} has one ring, so its map has no slices. Leave out --slices and --z-range.")
    z_range = settings.z_range or own.z_range_mm
    planes = (
        max(round((z_range[1] - z_range[0]) / own.slice_thickness_mm), 1) if z_range and own.slice_thickness_mm else 1
    )
    radius = settings.radius or own.radius_mm
    grid = SinogramGrid(
        settings.angles or own.angles, settings.bins or own.bins, radius, settings.slices or planes, z_range
    )
    size = (20 * grid.slices + 200) * grid.angles * grid.bins
    require_memory(size, f"A map of {dimensions(grid.shape)} bins", "Lower --slices, --angles or --bins.")
    return grid
