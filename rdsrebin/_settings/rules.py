"""Rules that tie settings together: those that contradict each other, and those that have no effect."""

from rdsrebin._errors import InputError
from rdsrebin._settings.schema import DEFAULTS, SPLINE_METHODS, Settings, flag_of

_OF_SPLINES = ("lam", "aspect", "z_aspect", "knots", "degree", "quadrature", "schatten", "solver", "tolerance")


def check(settings: Settings) -> None:
    """Refuse settings that cannot all hold."""
    if settings.nuclide and settings.half_life:
        raise InputError("--nuclide and --half-life both give the half-life. Keep one of them.")
    if settings.sensitivity_kind == "correction" and settings.sensitivity is None:
        raise InputError("--sensitivity-kind correction describes a map, but there is none. Add --sensitivity FILE.")
    if settings.trues_only and (settings.delayed_events or settings.randoms not in (None, "none") or settings.scatter):
        raise InputError(
            "--trues-only leaves no randoms or scatter to correct for. "
            "Remove it, or remove --randoms, --delayed-events and --scatter."
        )
    if settings.resolution and settings.recon in ("tv", "em-tv"):
        raise InputError(
            f"--resolution gives a linear result, and --recon {settings.recon} is not linear. "
            "Use --fbp, or leave --resolution out."
        )
    if settings.knots and len(settings.knots) == 3 and settings.slices == 1:
        raise InputError("--knots has three axes, but --slices is 1. Give the knots as θ x s, such as 128x256.")


def places_events(settings: Settings) -> bool:
    """Whether the method is to take oblique events, if there are any, where they came from."""
    return settings.axial == "3d" or (settings.axial is None and settings.method in SPLINE_METHODS)


def models_oblique_lors(settings: Settings) -> bool:
    """Whether the method or the image is to. `em-tv` does by default, whatever the method."""
    return places_events(settings) or (settings.axial is None and settings.recon == "em-tv")


def require_events(settings: Settings) -> None:
    if not settings.events:
        raise InputError("no event file is named. Give one, as in `rdsrebin fit events.h5`, or as `events:` in YAML.")


def idle_options(settings: Settings, has_beds: bool = False) -> list[str]:
    """A sentence for each group of options that was given but does nothing in this run."""
    splines = settings.method in SPLINE_METHODS
    of_decay = () if has_beds else ("nuclide", "half_life")  # They also weigh the bed positions.
    needs = [
        (splines, f"with --method {settings.method}", (*_OF_SPLINES, "max_iterations")),
        (settings.method == "histogram", "without --method histogram", ("histogram_rule",)),
        (settings.recon == "fbp", "without --fbp", ("filter", "cutoff")),
        (settings.recon in ("tv", "em-tv") or settings.method == "guided", "without --recon tv", ("tv_weight",)),
        (settings.recon, "without an image (--fbp)", ("image_size", *of_decay, "calibration", "metadata")),
        (settings.scatter == "auto", "without --scatter auto", ("energy_window", "energy_resolution")),
        (settings.tof != "off", "with --tof off", ("tof_fwhm",)),
    ]
    sentences = []
    for met, condition, names in needs:
        idle = [flag_of(name) for name in names if getattr(settings, name) != getattr(DEFAULTS, name)]
        if idle and not met:
            sentences.append(f"{', '.join(idle)} {'has' if len(idle) == 1 else 'have'} no effect {condition}.")
    return sentences
