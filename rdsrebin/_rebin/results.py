"""What a fit hands to the writers and the report. All arrays here are on the host."""

from dataclasses import dataclass, field
from typing import Any

from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._types import Array, Frames


@dataclass(frozen=True)
class SinogramModel:
    """A fitted sinogram as a function: `guide × exp(spline)`, at most `ceiling`, plus `addition`, times `scale`.

    The knots follow the rule of bin centres, over the radius and z range of the fit. The function is in events for
    each knot cell. With the grid of the fit, these fields are all that is needed to evaluate it again.
    """

    coefficients: Array
    """Shaped (θ, s) or (z, θ, s)."""
    degree: int
    boundary: str
    scale: float
    ceiling: float
    guide: Array | None = None
    """Values on a sinogram grid of its own shape, linear between the centres; None stands for 1."""
    addition: Array | None = None
    """Events in each bin of a sinogram grid of its own shape: restored lesions or, with a ceiling of 0, everything."""


@dataclass(frozen=True)
class Trial:
    """One setting that was scored on held-out events. Lower scores are better."""

    knots: tuple[int, ...]
    lam: float
    aspect: float
    z_aspect: float | None
    score: float


@dataclass(frozen=True)
class Resolution:
    """Full widths at half maximum, in mm."""

    radial: float
    tangential: float
    axial: float | None
    """None for one slice."""

    def within(self, grid: SinogramGrid) -> "Resolution":
        """No finer than the bins of a grid."""
        across, along = (round(step or 0, 2) for step in (grid.bin_width_mm, grid.slice_thickness_mm))
        axial = max(self.axial or 0, along) if grid.slices > 1 else None
        return Resolution(max(self.radial, across), max(self.tangential, across), axial)


@dataclass(frozen=True)
class Lesion:
    """A significant hot or cold spot whose contrast was restored."""

    centre_mm: tuple[float, ...]
    """x, y and z in the event file's frame."""
    diameter_mm: float
    significance: float
    """In standard deviations; negative for a cold one."""


@dataclass(frozen=True)
class Deviation:
    """Standard deviations over the replicates of a bootstrap, shaped like what they belong to."""

    sinogram: Array
    image: Array | None = None
    replicates: Array | None = None
    """(replicate, x, y, z): the images themselves."""


@dataclass(frozen=True)
class Scatter:
    """What `--scatter auto` found."""

    expected: Array | None
    """Scattered events in each bin, float32, shaped like the grid."""
    fraction: float
    """Of the prompts less the randoms."""
    scale: float
    """What the events ask for, over the simulation's own level."""
    profiles: Array
    """(2, 3, n): for the views near 0° and near 90°, the prompts, randoms and scatter of all slices, in n equal bins
    across the fitted field of view."""


@dataclass(frozen=True)
class FrameFit:
    """The result for one time frame, or for the whole scan."""

    sinogram: Array
    """Expected events in each bin at sensitivity 1, float32, shaped like the grid."""
    counts: Array
    """The prompts, shared between the nearest bin centres."""
    expected: Array
    """What the fit predicts for `counts`, randoms included."""
    prompts: float
    delayed: float
    trues: float
    """The sum of sinogram × sensitivity."""
    model: SinogramModel | None
    """None for the histogram and the kernel estimate, and for a frame with no events."""
    lam: float | None = None
    aspect: float | None = None
    z_aspect: float | None = None
    iterations: int = 0
    converged: bool = True
    residuals: tuple[float, ...] = ()
    """The solver's stopping measure, each time that it was taken."""
    residual_iterations: tuple[int, ...] = ()
    """The iterations at which it was taken."""
    trials: tuple[Trial, ...] = ()
    event_weight: float = 1.0
    """The mean weight of an event, which sets the noise."""
    pilot: Array | None = None
    """Guided fits: the pilot image, indexed like `image.values`."""
    correction: Array | None = None
    """Guided fits: the sinogram over the pilot's projection, shaped like the grid."""
    image: Volume | None = None
    """With its final affine and in `Study.image_units`."""
    decay_factor: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """Further choices for the summary, as JSON values: a TV weight, a bandwidth."""
    resolution: Resolution | None = None
    lesions: tuple[Lesion, ...] = ()
    scatter: Scatter | None = None
    deviation: Deviation | None = None


@dataclass
class Study:
    """What all frames of a run share."""

    grid: SinogramGrid
    sensitivity: Array
    """The mean over each bin, attenuation included, shaped like the grid."""
    unmeasured: Array
    """True where the sensitivity is zero."""
    extrapolated: Array
    """True where an unmeasured bin is too far from any measured one to be a narrow gap."""
    device: str
    """"cpu" or "gpu"."""
    frames: Frames | None
    """None without `--frames`."""
    events_read: int
    events_used: int
    """Prompts and delayeds that went into a fit. `events_read` is this plus all that were dropped."""
    dropped: dict[str, int]
    time_span_s: tuple[float, float] | None
    """The first and last event on the file's clock."""
    count_rate: tuple[Array, Array] | None
    """Times from the first event, and events per second."""
    image_units: str | None
    patient_position: str | None
    metadata: dict[str, Any]
