"""STIR's projection data: its segments and bins, and their way onto an even grid.

Bin t = index − bins div 2 lies at s = t w if the sinogram is arc-corrected, so an even number of bins is half a bin
off centre. If it is not, each bin is a pair of the N detectors on a ring of radius R: s = R sin(π t / N), and odd t
lies half a view earlier. The planes of every segment are centred on the scanner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header
from rdsrebin._io.memory import require_memory
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_AXES = ("axialcoordinate", "view", "tangentialcoordinate")


@dataclass(frozen=True)
class _Segment:
    planes: int
    planes_before: int
    """In the file."""
    least: int
    most: int
    """Ring differences."""

    @property
    def steepest(self) -> int:
        return max(abs(self.least), abs(self.most))

    @property
    def step(self) -> int:
        """From one plane to the next, in half rings."""
        return 2 if self.least == self.most else 1

    @property
    def extent(self) -> int:
        """From the first plane to the last, in half rings."""
        return (self.planes - 1) * self.step


class ProjectionData:
    """The geometry that a header states, and its data on demand."""

    def __init__(self, path: Path) -> None:
        self.header = header = Header(path)
        labels = [header.word(f"matrix axis label [{axis}]", "") for axis in (3, 2, 1)]
        if header.integer("number of dimensions", 4) == 5:
            raise InputError(f"{path} has time-of-flight bins. Merge them into one with STIR's SSRB first.")
        if sorted(labels) != sorted(_AXES) or labels[2] != _AXES[2] or header.integer("number of dimensions", 4) != 4:
            raise InputError(
                f"{path} is not projection data with segments, views, planes and bins. Give such a .hs header."
            )
        self._planes_first = labels[0] == _AXES[0]
        self.views = header.integer(f"matrix size [{3 - labels.index('view')}]", least=1)
        self.bins = header.integer("matrix size [1]", least=1)
        self.frames = max(header.integer("number of time frames", 1), 1)
        self.segments = _segments(header, 3 - labels.index(_AXES[0]))
        """From the direct one to the most oblique."""
        self.arc_corrected = "arccorrection" in header.word("applied corrections", "{arc correction}")
        self._half_ring_mm = 5 * _length_cm(header, "distance between rings (cm)")
        self._detectors = header.integer(
            "number of detectors per ring", 2 * self.views if self.arc_corrected else None, least=1
        )
        if self.arc_corrected:
            key = "effective central bin size (cm)"
            self.width_mm = 10 * _length_cm(header, key if key in header else "default bin size (cm)")
            """Of the central bin."""
        else:
            self.width_mm = self._ring_radius_mm() * math.pi / self._detectors
        self._offset = math.radians(header.number("view offset (degrees)", 0))
        self.files = path, header.data_file()
        require_memory(64 * self.bins * (self.bins + self.views), str(path), "Check its matrix sizes.")

    @property
    def first_angle(self) -> float:
        """The mean θ of the first view: the stated offset, moved to the middle of the LORs that the view holds."""
        mashed = self._detectors // (2 * self.views) if self._detectors % (2 * self.views) == 0 else 1
        return self._offset + (mashed - (1 if self.arc_corrected else 1.5)) * math.pi / self._detectors

    def read(self, frame: int, segment: _Segment) -> Array:
        """(z, θ, s) in the file's own bins."""
        plane, planes = self.views * self.bins, sum(other.planes for other in self.segments)
        shape = (segment.planes, self.views) if self._planes_first else (self.views, segment.planes)
        values = self.header.read_array((*shape, self.bins), frame, planes * plane, segment.planes_before * plane)
        return values if self._planes_first else values.swapaxes(0, 1)

    def segments_up_to(self, max_ring_difference: int | None, monitor: Monitor) -> list[_Segment]:
        """Those that hold any ring difference within the limit."""
        if max_ring_difference is None:
            return self.segments
        chosen = [item for item in self.segments if max(item.least, -item.most) <= max_ring_difference]
        if (steepest := chosen[-1].steepest) > max_ring_difference:
            monitor.warn(
                f"{self.header.path} merges ring differences up to {steepest}, so it covers more LORs than the fit "
                f"uses. Pass --max-ring-difference {steepest}."
            )
        return chosen

    def plane_spacing_mm(self, segments: list[_Segment]) -> float:
        """Of their `ssrb`."""
        return self._half_ring_mm * (segments[0].step if len(segments) == 1 else 1)

    def ssrb(self, frame: int, segments: list[_Segment], convert: Callable[[Array], Array]) -> Array:
        """(z, θ, s): the sum of the converted segments, each plane at the mid-point of its rings."""
        first = convert(self.read(frame, segments[0]))
        if len(segments) == 1:
            return first
        extent = segments[0].extent
        if any(item.extent > extent or (extent - item.extent) % 2 for item in segments):
            raise InputError(f"{self.header.path}: the planes of its segments do not line up. Correct their numbers.")
        total = np.zeros((extent + 1, self.views, self.bins), np.float32)
        total[:: segments[0].step] = first
        for item in segments[1:]:
            total[(extent - item.extent) // 2 :: item.step][: item.planes] += convert(self.read(frame, item))
        return total

    def evenly_spaced(self, values: Array, counts: bool) -> Array:
        """Arc correction, onto an odd number of bins of the central width. `counts` keep sums, others their level."""
        if self.arc_corrected:
            return values
        edges = self._s(np.arange(self.bins + 1) - self.bins // 2 - 0.5)
        half = math.ceil(np.abs(edges).max() / self.width_mm - 0.5)
        shared = overlaps(edges, np.arange(-half - 0.5, half + 1) * self.width_mm)
        return values @ (shared / (np.diff(edges)[:, None] if counts else self.width_mm)).astype(np.float32)

    def on_grid(self, counts: Array) -> tuple[Array, float]:
        """(..., θ, s) counts in bins that are centred on s = 0 and begin at θ = 0, and the radius that those span."""
        values = self.evenly_spaced(counts, counts=True)
        if values.shape[-1] % 2 == 0:
            values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        rows, fraction = divmod(round(-self.first_angle / math.pi * self.views, 4), 1)
        if rows or fraction:
            before, after = (_from_row(values, int(rows) + step) for step in (0, 1))
            values = before * np.float32(1 - fraction) + after * np.float32(fraction)
        return np.ascontiguousarray(values), float(f"{values.shape[-1] * self.width_mm / 2:.5g}")  # STIR keeps 6 digits

    def lors(self) -> tuple[Array, Array] | None:
        """θ in [0, π) and s of each (view, bin), flattened, if each is one pair of detectors."""
        if self.arc_corrected or self._detectors != 2 * self.views:
            return None
        t = np.arange(self.bins) - self.bins // 2
        turns, theta = np.divmod(
            self._offset + (np.arange(self.views)[:, None] - t % 2 / 2) * np.pi / self.views, np.pi
        )
        return theta.ravel(), np.where(turns % 2, -self._s(t), self._s(t)).ravel()

    def _s(self, t: Array) -> Array:
        return self.width_mm * self._detectors / np.pi * np.sin(np.pi * t / self._detectors)

    def _ring_radius_mm(self) -> float:
        header = self.header
        geometry = header.word("scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)", "cylindrical")
        if geometry != "cylindrical" or self.bins >= self._detectors:
            raise InputError(
                f"{header.path} is not arc-corrected, and its bins are not those of a cylindrical ring, so their "
                "places are unknown. Give a sinogram with 'Scanner geometry := Cylindrical'."
            )
        depth = max(header.number("average depth of interaction (cm)", 0), 0)
        return 10 * (_length_cm(header, "inner ring diameter (cm)") / 2 + depth)


def overlaps(old: Array, new: Array) -> Array:
    """(old bins, new bins): the length that each two share, given their ascending edges."""
    return np.maximum(np.minimum(old[1:, None], new[1:]) - np.maximum(old[:-1, None], new[:-1]), 0)


def _from_row(values: Array, first: int) -> Array:
    """The rows of half a turn from `first` on. Beyond π they come again, mirrored in s."""
    turns, rows = np.divmod(first + np.arange(values.shape[-2]), values.shape[-2])
    taken = values.take(rows, axis=-2)
    taken[..., turns % 2 == 1, :] = taken[..., turns % 2 == 1, ::-1]
    return taken


def _length_cm(header: Header, key: str) -> float:
    if (length := header.number(key)) <= 0:
        raise InputError(f"{header.path}: '{key}' is {length:g}, which is no length. Correct that line.")
    return length


def _segments(header: Header, axis: int) -> list[_Segment]:
    planes = header.numbers(f"matrix size [{axis}]")
    least, most = (header.numbers(f"{end} ring difference per segment") for end in ("minimum", "maximum"))
    whole = all(count >= 1 and count.is_integer() for count in planes)
    if whole and len(planes) == len(least) == len(most) == header.integer("matrix size [4]"):
        listed = [_Segment(int(planes[i]), int(sum(planes[:i])), int(least[i]), int(most[i])) for i in range(len(most))]
        listed.sort(key=lambda segment: max(segment.least, -segment.most))
        if listed[0].least <= 0 <= listed[0].most:
            return listed
    raise InputError(f"{header.path}: its lists of planes and ring differences describe no segment 0. Correct them.")
