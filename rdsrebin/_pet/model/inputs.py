"""Everything that a fit reads, opened and checked."""

from dataclasses import dataclass
from pathlib import Path

from rdsrebin._pet.events.source import EventSource
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.scanners.sensitivity import Sensitivity
from rdsrebin._types import Array, Frames


@dataclass(frozen=True)
class Inputs:
    """The inputs of one acquisition, in mm and seconds, in the event file's own frame."""

    source: EventSource
    grid: SinogramGrid
    """The grid of the output."""
    sensitivity: Sensitivity
    """A map states its radius, and its z range if it has slices. A flat sensitivity is a 1 × 1 map.
    With several bed positions it is the sum over them, each times its exposure."""
    frames: Frames | None = None
    mu_map: Volume | None = None
    """Attenuation coefficients in 1/mm."""
    randoms: Array | None = None
    """Expected randoms in each bin, from a file: (frames or 1, slices or 1, θ, s) over the grid's extent, at any
    resolution in θ and s. With one entry for several frames, it covers the whole scan."""
    scatter: Array | None = None
    """Expected scattered events, laid out like `randoms`."""
    files: tuple[Path, ...] = ()
    """Every file that the result depends on."""
    scanner: Scanner | None = None
    """From the event file, `--scanner` or a normalisation file. In its own frame, whatever the bed's position."""
    planar_map: bool = False
    """The user's map has no z axis, so it leaves out the scanner's fall-off towards its ends."""

    @property
    def frame_count(self) -> int:
        """A scan without frames counts as one."""
        return len(self.frames) if self.frames else 1
