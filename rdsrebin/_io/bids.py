"""The BIDS-PET sidecar of an image: what the run knows and what the user supplies, and nothing invented."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import read_json
from rdsrebin._rebin.results import Study
from rdsrebin._settings import Settings
from rdsrebin._version import __version__

REQUIRED = (
    *("Manufacturer", "ManufacturersModelName", "Units", "TracerName", "TracerRadionuclide"),
    *("InjectedRadioactivity", "InjectedRadioactivityUnits", "InjectedMass", "InjectedMassUnits"),
    *("SpecificRadioactivity", "SpecificRadioactivityUnits", "ModeOfAdministration"),
    *("TimeZero", "ScanStart", "InjectionStart", "FrameTimesStart", "FrameDuration", "AcquisitionMode"),
    *("ImageDecayCorrected", "ImageDecayCorrectionTime", "AttenuationCorrection"),
    *("ReconMethodName", "ReconMethodParameterLabels", "ReconFilterType"),
)
_OF_ANOTHER_IMAGE = ("Recon", "ImageDecay", "DecayCorrectionFactor", "ScaleFactor", "DoseCalibrationFactor")
"""The beginnings of keys that describe a reconstruction, and that a user's file must not carry over to this one."""
_METHODS = {"fbp": "FBP", "tv": "TV-regularised", "em-tv": "EM-TV"}


def read_metadata(path: Path | None) -> dict[str, Any]:
    """The user's BIDS-PET keys; none without a file."""
    keys = read_json(path) if path else {}
    if not isinstance(keys.get("ScanStart", 0), int | float):
        raise InputError(f"{path}: ScanStart is {keys['ScanStart']!r}. Give it as a number of seconds from TimeZero.")
    return keys


def image_sidecar(
    settings: Settings, study: Study, decay_factors: Sequence[float | None], details: Mapping[str, Any]
) -> dict[str, Any]:
    """The content of `image.json`, from each frame's decay factor and what the reconstruction chose.

    The run's own facts go before the user's keys, and those before what the event file states.
    """
    supplied = read_metadata(settings.metadata)
    keys = study.metadata | {key: value for key, value in supplied.items() if not key.startswith(_OF_ANOTHER_IMAGE)}
    if settings.nuclide:
        keys.setdefault("TracerRadionuclide", settings.nuclide.replace("-", "").capitalize())
    keys |= {"Units": study.image_units, "AcquisitionMode": "list mode"}
    keys |= _timing(study, decay_factors, keys.get("ScanStart", 0))
    keys |= _reconstruction(settings, details)
    if missing := [key for key in REQUIRED if key not in keys]:
        keys["MissingForBIDS"] = missing
    return keys


def _timing(study: Study, decay_factors: Sequence[float | None], scan_start: float) -> dict[str, Any]:
    """BIDS counts from TimeZero, and the scan's first event is `scan_start` seconds after that."""
    corrected = any(factor is not None for factor in decay_factors)
    keys: dict[str, Any] = {
        "ImageDecayCorrected": corrected,
        "ImageDecayCorrectionTime": scan_start if corrected else 0,
    }
    if corrected:
        keys["DecayCorrectionFactor"] = list(decay_factors)
    if study.time_span_s:
        scan_s = study.time_span_s[1] - study.time_span_s[0]
        frames = study.frames or [(0.0, scan_s)]
        keys["FrameTimesStart"] = [scan_start + start for start, _ in frames]
        keys["FrameDuration"] = [_lasting(*frame, scan_s, study.events_read) for frame in frames]
    return keys


def _lasting(start_s: float, duration_s: float, scan_s: float, events: int) -> float:
    """A frame's duration, or what the scan leaves of it. The wait for the next event is no shortfall."""
    wait_s = np.clip(10 * scan_s / max(events, 1), 0.001 * duration_s, 0.02 * duration_s)
    return scan_s - start_s if start_s < scan_s < start_s + duration_s - wait_s else duration_s


def _reconstruction(settings: Settings, details: Mapping[str, Any]) -> dict[str, Any]:
    name = _METHODS[settings.recon or "fbp"]
    if settings.recon == "fbp":
        name, parameters = f"{name} with a {settings.filter} filter", {"cutoff": (settings.cutoff, "Nyquist")}
    else:
        parameters = {"tv_weight": (details["tv_weight"], "none")} if "tv_weight" in details else {}
    keys: dict[str, Any] = {
        "AttenuationCorrection": f"mu-map {settings.mu_map.name}, in the likelihood" if settings.mu_map else "none",
        "ReconMethodName": name if settings.recon == "em-tv" else f"{name}, after rebinning by {settings.method}",
        "ReconMethodImplementationVersion": f"rdsrebin {__version__}",
        "ReconMethodParameterLabels": list(parameters) or ["none"],
        "ReconFilterType": "none",
    }
    if parameters:
        keys["ReconMethodParameterValues"] = [float(value) for value, _ in parameters.values()]
        keys["ReconMethodParameterUnits"] = [unit for _, unit in parameters.values()]
    if settings.calibration:
        keys["DoseCalibrationFactor"] = settings.calibration
    return keys
