"""`--scatter auto`: what it needs, the scan that it is estimated from, and what is said of its result."""

from dataclasses import replace

from rdsrebin._backends.backend import Backend
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.sensitivity import bin_sensitivity
from rdsrebin._pipeline.steps.oblique import whole_bore_scan
from rdsrebin._rebin.oblique.scan import ObliqueScan
from rdsrebin._rebin.oblique.scatter import ScatterEstimator
from rdsrebin._rebin.results import Scatter
from rdsrebin._settings import Settings

_USUAL_RESOLUTION = 14.0
_PLAUSIBLE_SCALE = (0.75, 1.3)
_MOST_FRACTION = 0.7
_MOST_MISFIT = 0.25
_MOST_DOUBT = 0.15


def check_scatter(settings: Settings, inputs: Inputs, monitor: Monitor) -> None:
    """Refuse an estimate that cannot be made, or say that there is none where one is due."""
    facts = inputs.source.facts
    if settings.scatter != "auto":
        if inputs.mu_map and inputs.scatter is None and not settings.trues_only:
            monitor.notice(
                "Scatter is uncorrected, so a body reads too high, and its cold regions most. "
                "--scatter auto estimates it, and --scatter FILE takes an estimate."
            )
        return
    if not inputs.mu_map:
        raise InputError("--scatter auto needs to know the body that scatters. Give --mu-map FILE, in 1/cm.")
    if "z1" not in facts.columns:
        raise InputError(
            f"{facts.label} does not give x, y and z of both ends of its events, which --scatter auto needs. "
            "Give events that do, or an estimate as --scatter FILE."
        )
    energy_window(settings, inputs, monitor)


def energy_window(settings: Settings, inputs: Inputs, monitor: Monitor) -> EnergyWindow:
    """From the settings, or else the event file, or else the scanner."""
    facts, scanner = inputs.source.facts, inputs.scanner
    limits = settings.energy_window or facts.energy_window_kev or (scanner.energy_window_kev if scanner else None)
    if not limits:
        raise InputError(
            f"Neither {facts.label} nor its scanner states the energy window, which --scatter auto needs. "
            "Give --energy-window LO HI in keV, such as 430 610, and --energy-resolution PERCENT."
        )
    stated = (settings.energy_resolution, facts.energy_resolution, scanner.energy_resolution if scanner else None)
    resolution = next((value for value in stated if value is not None), None)
    if resolution is None:
        monitor.warn(
            f"Nothing states the energy resolution; taking {_USUAL_RESOLUTION:g}% for the scatter estimate. "
            "--energy-resolution PERCENT sets it."
        )
    elif 0 < resolution < 1:
        monitor.warn(
            f"An energy resolution of {resolution:g}% looks like a fraction. If so, give {100 * resolution:g}."
        )
    window = EnergyWindow(*limits, _USUAL_RESOLUTION if resolution is None else resolution)
    if window.chance(1.0) < 0.3:
        raise InputError(
            f"The energy window of {limits[0]:g} to {limits[1]:g} keV leaves out most photons of 511 keV. "
            "Give --energy-window LO HI in keV, such as 430 610."
        )
    return window


def with_scatter(
    settings: Settings, inputs: Inputs, stream: Stream, scan: ObliqueScan | None, monitor: Monitor
) -> tuple[ObliqueScan | None, ScatterEstimator | None]:
    """The fit's own scan, if any, with the estimates; and their maker, unless there is nothing to estimate."""
    if settings.scatter != "auto":
        return scan, None
    with monitor.timed("scatter"):
        own = scan if scan and scan.bore else whole_bore_scan(settings, inputs, stream, monitor)
        if own is None:
            return scan, None
        if not own.sample.ends[:, 2].std() > 0.01:
            raise InputError(
                f"{inputs.source.facts.label} has all its events in one plane, and --scatter auto needs a scan in "
                "three dimensions. Give an estimate as --scatter FILE."
            )
        estimator = ScatterEstimator(own, energy_window(settings, inputs, monitor), bool(scan and scan.tof_sigma_mm))
    return scan and replace(scan, scatter=estimator.on_cells), estimator


def scatter_of_frame(
    backend: Backend, estimator: ScatterEstimator, inputs: Inputs, index: int, monitor: Monitor
) -> Scatter:
    """What the result keeps of a frame's estimate. Warns if it is not to be trusted."""
    estimate, grid = estimator.of([index]), inputs.grid
    scaling, which = estimate.scaling, f" of frame {index + 1}" if inputs.frames else ""
    advice = (
        "Check that the µ-map is in place and holds the whole body, the energy window, and the randoms. "
        "The report shows the profiles."
    )
    if scaling.misfit > _MOST_MISFIT:
        monitor.warn(
            f"The scatter estimate{which} differs by {scaling.misfit:.0%} from the events on LORs that miss the µ-map. "
            + advice
        )
    elif not _PLAUSIBLE_SCALE[0] < scaling.scale < _PLAUSIBLE_SCALE[1]:
        monitor.warn(f"The events{which} ask for {scaling.scale:.2f} times the scatter that the µ-map gives. {advice}")
    elif estimate.fraction > _MOST_FRACTION:
        monitor.warn(f"A scatter fraction{which} of {estimate.fraction:.0%} is implausible. {advice}")
    if estimate.fraction and scaling.doubt > _MOST_DOUBT and not inputs.frames:
        monitor.notice("Few events lie outside the body, so the scatter's level rests on the energy window.")
    expected = estimator.level(backend, [index], grid, grid.mesh()) * bin_sensitivity(backend, inputs.sensitivity, grid)
    return Scatter(backend.to_host(expected), estimate.fraction, scaling.scale, estimate.profiles)
