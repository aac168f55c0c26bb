"""Every setting, once: its name, default, parser and help. Flags, YAML, run.yaml and `rebin()` all derive from this."""

# ruff: noqa: RUF009 (the helpers below return dataclass fields)

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from rdsrebin._settings import values
from rdsrebin._settings.values import Parser, choice, integer, number, unless

MAX_AXIS = 16384
"""The most angles, bins, slices or knots along one axis."""

SPLINE_METHODS = ("rds", "guided")
"""The methods that fit a spline, and so store a function that `resample` can evaluate."""

COMMON, GRID, FIT, IMAGE = "Common options", "Sinogram grid", "The fit", "The image"
STUDY, READING, RUNNING = "Frames and corrections", "Reading events", "Output and resources"


@dataclass(frozen=True)
class Spec:
    """How one setting is given."""

    parse: Parser
    section: str
    metavar: str
    """Empty for a switch."""
    help: str


def _setting(default: Any, parse: Parser, section: str, metavar: str, help: str) -> Any:
    return field(default=default, metadata={"spec": Spec(parse, section, metavar, help)})


def _one_of(default: str | None, names: str, section: str, help: str) -> Any:
    parse = choice(*names.split("|"))
    return _setting(default, parse if default else unless("none", parse), section, names, help)


def _auto(parse: Parser, section: str, metavar: str, help: str) -> Any:
    return _setting(None, unless("auto", parse), section, metavar, help)


def _file(section: str, help: str, parse: Parser = values.path) -> Any:
    return _setting(None, unless("none", parse), section, "FILE", help)


@dataclass(frozen=True, eq=False)
class Settings:
    """The settings of one fit. None stands for "auto" or "not given". Build it with `make_settings`."""

    events: tuple[Any, ...] = _setting(
        (), values.events, COMMON, "EVENTS...", "The event file, or the files of one acquisition."
    )
    """Paths; from Python also arrays and mappings of columns."""
    sensitivity: Any = _file(
        COMMON,
        "Sensitivity map or normalisation file. Default: the scanner's geometry where known, else flat.",
        values.path_or_array,
    )
    """A Path; from Python also an array."""
    out: Path | None = _setting(None, values.path, COMMON, "DIR", "Result folder. Default: <events>_rebinned.")
    overwrite: bool = _setting(False, values.switch, COMMON, "", "Replace a different result in that folder.")

    radius: float | None = _auto(
        number(1e-3, 1e6), GRID, "MM", "Radius of the field of view. Default: from the map, events or scanner."
    )
    angles: int | None = _auto(
        integer(2, MAX_AXIS), GRID, "N", "Rows over θ. Default: the map's, else the scanner's, else 256."
    )
    bins: int | None = _auto(
        integer(2, MAX_AXIS), GRID, "N", "Columns over s. Default: the map's, else the scanner's, else 256."
    )
    slices: int | None = _auto(
        integer(1, MAX_AXIS), GRID, "N", "Slices over z. Default: the map's or the scanner's planes, else 1."
    )
    z_range: tuple[float, float] | None = _auto(
        values.interval, GRID, "LO HI", "Outer edges of the first and last slice, in mm."
    )
    max_ring_difference: int | None = _auto(
        integer(0, MAX_AXIS), GRID, "N", "Leave out events whose ends are more rings apart. Default: keep all."
    )

    axial: str | None = _auto(
        choice("3d", "ssrb"),
        GRID,
        "auto|3d|ssrb",
        "Place an oblique event where it came from, or at its mid-point. Default: 3d, except for histogram and kde.",
    )

    method: str = _one_of("rds", "rds|guided|histogram|kde", FIT, "The estimator.")
    lam: float | None = _auto(number(1e-9, 1e9), FIT, "X|auto", "Strength of the smoothing penalty. Default: auto.")
    aspect: float | None = _auto(
        number(1e-3, 1e3), FIT, "X|auto", "Smoothing along θ relative to that along s. Default: auto."
    )
    z_aspect: float | None = _auto(
        number(1e-3, 1e3), FIT, "X|auto", "Smoothing along z relative to that along s. Default: auto."
    )
    knots: tuple[int, ...] | None = _auto(
        values.knots(MAX_AXIS), FIT, "AxB|auto", "Spline knots: θ x s, or z x θ x s. Default: auto."
    )
    degree: int = _setting(1, integer(0, 3), FIT, "0..3", "Degree of the B-spline.")
    quadrature: int | None = _auto(
        integer(1, 8), FIT, "N", "Integration points for each knot and axis. Default: the least that suits the degree."
    )
    schatten: float = _setting(1.0, values.schatten, FIT, "1|2|inf", "Schatten norm of the Hessian penalty.")
    boundary: str = _one_of("flip", "flip|periodic", FIT, "How the fit continues past θ = π.")
    solver: str = _one_of("admm", "admm|apgd", FIT, "ADMM, or the paper's accelerated proximal gradient.")
    tolerance: float | None = _auto(
        number(1e-12, 1), FIT, "X", "Relative change at which the solver stops. Default: the solver's own."
    )
    max_iterations: int | None = _auto(
        integer(1, 10**7), FIT, "N", "Stop there, with a warning, if not converged. Default: the solver's own."
    )
    histogram_rule: str = _one_of(
        "auto", "auto|fd|sturges", FIT, "Bins of the histogram: Freedman-Diaconis, Sturges, or the finer of the two."
    )
    resolution: float | None = _setting(
        None,
        unless("none", number(1e-3, 1e4)),
        FIT,
        "MM",
        "Give a linear result: the truth blurred by a Gaussian of this FWHM. Default: the fit adapts.",
    )
    bootstrap: int | None = _setting(
        None, unless("none", integer(2, 10_000)), FIT, "N", "Also write standard deviations, from this many replicates."
    )
    seed: int = _setting(
        0, integer(0, 2**32 - 1), FIT, "N", "Seed for held-out events, placed events and the bootstrap."
    )

    recon: str | None = _one_of(None, "fbp|tv|em-tv", IMAGE, "Reconstruct an image. Default: no image.")
    filter: str = _one_of("ramp", "ramp|shepp-logan|cosine|hamming|hann", IMAGE, "Filter of FBP.")
    cutoff: float = _setting(1.0, number(1e-3, 1), IMAGE, "X", "Cut-off of that filter, as a share of Nyquist.")
    image_size: int | None = _auto(integer(2, 8192), IMAGE, "N", "Pixels across the image. Default: one for each bin.")
    tv_weight: float | None = _auto(number(0, 1e12), IMAGE, "X|auto", "Weight of total variation. Default: auto.")

    frames: str | Path | None = _setting(
        None,
        unless("none", values.frames),
        STUDY,
        "LIST|FILE",
        "Counts x seconds from the first event, such as 4x30,6x60, or a file. Default: the whole scan.",
    )
    mu_map: Path | None = _file(STUDY, "Attenuation map in 1/cm, NIfTI or Interfile.")
    randoms: str | Path | None = _auto(
        values.keyword_or_path("delayed", "none"),
        STUDY,
        "delayed|none|FILE",
        "Where the expected randoms come from. Default: delayed, where the file has any.",
    )
    scatter: str | Path | None = _setting(
        None,
        unless("none", values.keyword_or_path("auto")),
        STUDY,
        "auto|FILE",
        "Estimate scatter from the µ-map and the scan, or take it from a sinogram. Default: none.",
    )
    energy_window: tuple[float, float] | None = _auto(
        values.interval, STUDY, "LO HI", "For --scatter auto, in keV. Default: from the event file or the scanner."
    )
    energy_resolution: float | None = _auto(
        number(0, 100), STUDY, "PERCENT", "For --scatter auto: the FWHM at 511 keV. Default: as for the window."
    )
    nuclide: str | None = _setting(
        None, unless("none", values.text), STUDY, "NAME", "Correct the image for the decay of F-18, C-11 and so on."
    )
    half_life: float | None = _setting(
        None, unless("none", values.seconds), STUDY, "SECONDS", "Correct the image for decay with this half-life."
    )
    calibration: float | None = _setting(
        None,
        unless("none", number(1e-30, 1e30)),
        STUDY,
        "X",
        "Bq/mL for one count per second per mm³ (per mm² without slices). Gives the image in Bq/mL.",
    )
    metadata: Path | None = _file(STUDY, "BIDS-PET keys in JSON, to merge into image.json.")

    scanner: str | Path | None = _auto(
        values.name_or_path, READING, "NAME|FILE", "Scanner name, crystal table or YAML. Default: from the event file."
    )
    sensitivity_kind: str = _one_of(
        "efficiency", "efficiency|correction", READING, "Whether the map holds detection chances or their reciprocals."
    )
    columns: str | None = _auto(
        values.columns, READING, "LIST", "Your column names, as x1=ax,y1=ay,..., or their order, as x1,x2,y1,y2."
    )
    group: str | None = _auto(values.text, READING, "NAME", "The HDF5 group or dataset that holds the events.")
    length_unit: str | None = _auto(choice("mm", "cm", "m"), READING, "mm|cm|m", "Unit of the events' lengths.")
    angle_unit: str | None = _auto(choice("rad", "deg"), READING, "rad|deg", "Unit of the events' angles.")
    time_unit: str | None = _auto(
        choice("s", "ms", "us", "ns", "ps"), READING, "s|ms|us|ns|ps", "Unit of the events' times."
    )
    tof: str = _one_of("auto", "auto|off|flip", READING, "Use time of flight, leave it out, or reverse its sign.")
    tof_fwhm: float | None = _auto(
        number(1, 1e5), READING, "PS", "Timing resolution of a pair. Default: from the event file or the scanner."
    )
    delayed_events: tuple[Path, ...] = _setting(
        (), values.paths, READING, "FILE", "A separate file of delayed coincidences. Repeatable."
    )
    trues_only: bool = _setting(
        False, values.switch, READING, "", "Leave out what a simulation marks as random or scattered."
    )

    export: tuple[str, ...] = _setting(
        (),
        values.several(choice("npy", "nifti", "interfile")),
        RUNNING,
        "npy|nifti|interfile",
        "Also write the sinogram in this format. Repeatable.",
    )
    report: bool = _setting(True, values.switch, RUNNING, "", "Draw report.png, or save the time that it takes.")
    device: str = _one_of("auto", "auto|cpu|gpu", RUNNING, "Where to compute.")
    threads: int | None = _auto(integer(1, 1024), RUNNING, "N", "Default: the cores that this process may use.")
    quiet: bool = _setting(False, values.switch, RUNNING, "", "Print only warnings and errors.")


SPECS: dict[str, Spec] = {item.name: item.metadata["spec"] for item in fields(Settings)}
DEFAULTS = Settings()


def key_of(name: str) -> str:
    """The YAML key of a field. They differ only where the key is a Python keyword."""
    return "lambda" if name == "lam" else name


def flag_of(name: str) -> str:
    return "--" + key_of(name).replace("_", "-")
