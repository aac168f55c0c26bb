"""The output grid: from the settings, else the map, the event file or the scanner, and last of all from the events."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from rdsrebin._errors import InputError
from rdsrebin._io.maps.sensitivity import map_label
from rdsrebin._io.memory import require_memory
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.events.survey import Survey, survey
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._settings import Settings
from rdsrebin._wording import dimensions

DEFAULT_SIDE = 256
MAX_CELLS = 1 << 29
"""The most bins, knots or voxels in one frame: about fifty times a whole mMR volume."""
BYTES_PER_BIN = 200
BYTES_PER_VOXEL = 24


@dataclass
class GridChooser:
    """Settles the grid of one fit, and the extent of a map that does not state its own."""

    settings: Settings
    source: EventSource
    scanner: Scanner | None
    map: SensitivityMap | None
    monitor: Monitor

    def grid(self) -> SinogramGrid:
        """Refuses a grid that is too large before any pass over the events."""
        settings, own = self.settings, self._scanner_grid
        usual = (own.angles, own.bins) if own else (DEFAULT_SIDE, DEFAULT_SIDE)
        of_map = self.map.values.shape[-2:] if self.map else usual
        angles, bins = (length if length > 1 else other for length, other in zip(of_map, usual, strict=True))
        angles, bins, slices = settings.angles or angles, settings.bins or bins, self._slices()
        require_room(settings, slices, angles, bins)
        return SinogramGrid(angles, bins, self._radius(), slices, self._z_range(slices))

    def placed_map(self, grid: SinogramGrid) -> SensitivityMap:
        """The map with its extent. For one slice that takes every z, it is the mean of the map's planes."""
        assert self.map
        placed = replace(self.map, radius_mm=self.map.radius_mm or grid.radius_mm)
        stated = self.source.facts.radius_mm
        if not self.map.radius_mm and stated and not math.isclose(stated, grid.radius_mm, rel_tol=1e-4):
            self.monitor.warn(
                f"{self._map_label} is taken to span --radius {grid.radius_mm:g}, although the event file gives "
                f"{stated:g} mm. To crop the output instead, store fov_radius_mm with the map."
            )
        if placed.values.ndim == 2:
            return placed
        if grid.z_range_mm is None:
            return replace(placed, values=placed.values.mean(axis=0), z_range_mm=None)
        return replace(placed, z_range_mm=placed.z_range_mm or grid.z_range_mm)

    @cached_property
    def _scanner_grid(self) -> SinogramGrid | None:
        return self.scanner.default_grid(self.settings.max_ring_difference) if self.scanner else None

    @cached_property
    def _survey(self) -> Survey:
        with self.monitor.timed("read"):
            found = survey(self.source, self.monitor)
        if found.spans["distance"].is_empty:
            raise InputError(
                f"{self._label} holds no events that define a line: all are NaN or have coincident endpoints. "
                "Check the columns with `rdsrebin inspect`."
            )
        return found

    @property
    def _label(self) -> str:
        return self.source.facts.label

    @property
    def _map_label(self) -> str:
        return map_label(self.settings.sensitivity)

    @property
    def _own_planes(self) -> tuple[int, tuple[float, float] | None]:
        """The planes that the map or else the scanner has, and their z range if it is known."""
        of_scanner = self._scanner_grid.z_range_mm if self._scanner_grid else None
        if self.map and self.map.values.ndim == 3:
            asked = None if self.source.facts.beds else self.settings.z_range
            return len(self.map.values), self.map.z_range_mm or asked or of_scanner
        return self._scanner_grid.slices if self._scanner_grid else 1, of_scanner

    @cached_property
    def one_bed(self) -> tuple[int, tuple[float, float]]:
        """The planes of one of several bed positions, and their z range in the scanner's own frame."""
        (planes, extent), beds = self._own_planes, self.source.facts.beds
        if extent:
            return planes, extent
        if self.scanner and planes == 1:
            z, half = float(self.scanner.layout.ring_z[0]), self.scanner.layout.ring_pitch_mm / 2
            return 1, (z - half, z + half)
        raise InputError(
            f"{self._label} has {len(beds)} bed positions, and weighing them takes the scanner's sensitivity along z. "
            "Pass --scanner, or as --sensitivity a map of one position with a z axis and its z_range_mm."
        )

    @property
    def _planes(self) -> tuple[int, tuple[float, float] | None]:
        """`_own_planes`, continued over all bed positions."""
        if not (beds := self.source.facts.beds):
            return self._own_planes
        planes, (low, high) = self.one_bed
        thickness = (high - low) / planes
        planes += math.ceil((beds[-1].offset_mm - beds[0].offset_mm) / thickness - 1e-3)
        return planes, (low + beds[0].offset_mm, low + beds[0].offset_mm + planes * thickness)

    def _radius(self) -> float:
        stated = self.settings.radius or (self.map and self.map.radius_mm) or self.source.facts.radius_mm
        if radius := stated or (self._scanner_grid and self._scanner_grid.radius_mm):
            return radius
        reach = self._survey.spans["distance"].without_strays()[1]
        if self.map:
            raise InputError(
                f"Neither {self._map_label} nor {self._label} says how wide the map is, and a guess would misalign it. "
                f"Pass --radius with the map's half-width in mm; the events reach |s| = {reach:.4g} mm."
            )
        radius = _rounded_up(reach * 1.001) if reach > 1e-3 else 1.0
        self.monitor.notice(f"No radius is given; taking {radius:g} mm, as far as the events reach. --radius sets it.")
        return radius

    def _slices(self) -> int:
        settings, (planes, extent) = self.settings, self._planes
        if {"z", "z1"}.isdisjoint(self.source.facts.columns):
            if (settings.slices or 1) > 1 or settings.z_range:
                option = "--z-range" if settings.z_range else "--slices"
                raise InputError(f"{self._label} has no z1 and z2, or z, which {option} needs. Add them, or omit it.")
            if planes > 1:
                self.monitor.notice(f"{self._label} has no z, so there is one slice, at the mean sensitivity over z.")
            return 1
        if settings.slices:
            return settings.slices
        if settings.z_range and extent:  # keep the thickness of the planes
            return max(round(planes * (settings.z_range[1] - settings.z_range[0]) / (extent[1] - extent[0])), 1)
        return planes

    def _z_range(self, slices: int) -> tuple[float, float] | None:
        if self.settings.z_range or slices == 1:
            return self.settings.z_range
        planes, extent = self._planes
        if extent:
            return extent
        span = self._survey.spans["z"]
        low, high = span.without_strays()
        if span.is_empty or high - low < 1e-3:
            raise InputError(f"The events of {self._label} all have one z, or none. Pass --slices 1, or a --z-range.")
        if planes > 1:
            raise InputError(
                f"{self._map_label} has {planes} planes but does not say where they lie; a guess would misalign it. "
                f"Pass --z-range with its outer edges in mm; the events reach from {low:.4g} to {high:.4g} mm."
            )
        step = 10.0 ** math.floor(math.log10(high - low) - 2)
        low, high = (round(step * end, 9) for end in (math.ceil(low / step) - 1, math.floor(high / step) + 1))
        self.monitor.notice(f"No z range is given; taking {low:g} to {high:g} mm from the events. --z-range sets it.")
        return low, high


def _rounded_up(value: float) -> float:
    """To three significant digits."""
    digits = 2 - math.floor(math.log10(value))
    return round(math.ceil(value * 10.0**digits) / 10.0**digits, digits)


def require_room(settings: Settings, slices: int, angles: int, bins: int) -> None:
    """Refuse a frame whose bins, knots or voxels are past the limit or the free memory."""
    side = settings.image_size or bins
    shapes: dict[str, tuple[tuple[int, ...], int, str]] = {}
    shapes["bins"] = ((slices, angles, bins), BYTES_PER_BIN, "Lower --slices, --angles or --bins.")
    if settings.knots:
        shapes["knots"] = ((slices, *settings.knots)[-3:], BYTES_PER_BIN, "Lower --knots.")
    if settings.recon:
        shapes["voxels"] = ((slices, side, side), BYTES_PER_VOXEL, "Lower --image-size or --slices.")
    for name, (shape, size, remedy) in shapes.items():
        what = f"A grid of {dimensions(shape if shape[0] > 1 else shape[1:])} {name}"
        if math.prod(shape) > MAX_CELLS:
            raise InputError(f"{what} is past the limit of {MAX_CELLS:,} in one frame. {remedy}")
        require_memory(size * math.prod(shape), what, remedy)
