"""Small fits on the GPU, held against the same fits on the CPU."""

from typing import Any

import numpy as np

from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import from_keywords, make_settings
from rdsrebin._types import Array

TOLERANCE = 0.01
"""Rounding may stop a solver one test earlier, or move the chosen λ a little. A faulty kernel does far more."""

_FIXED = {"lam": 1, "aspect": 2}
_VOLUME = {**_FIXED, "z_aspect": 1, "slices": 3, "z_range": (-20, 20)}
CASES: dict[str, dict[str, Any]] = {
    "automatic λ and FBP": {"recon": "fbp"},
    "a volume and EM-TV": {**_VOLUME, "recon": "em-tv", "tv_weight": 1},
    "quadratic splines and APGD": {**_FIXED, "degree": 2, "knots": "12x16", "solver": "apgd", "max_iterations": 5},
}


def difference(case: str) -> float:
    """The relative RMS difference between the devices, in the sinogram or the image, whichever is larger."""
    on_cpu, on_gpu = (_results(device, CASES[case]) for device in ("cpu", "gpu"))
    return float(np.max([np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in zip(on_cpu, on_gpu, strict=True)]))


def _results(device: str, options: dict[str, Any]) -> list[Array]:
    sensitivity = np.tile(1 + 0.5 * np.cos(np.arange(24)), (16, 1))
    given = {"events": blob_events(), "sensitivity": sensitivity, "radius": 64, "device": device, **options}
    settings, monitor = make_settings(from_keywords(given)), Monitor()
    (fit,) = fit_study(settings, load_inputs(settings, monitor), monitor)[1]
    return [fit.sinogram, fit.image.values] if fit.image else [fit.sinogram]


def blob_events(count: int = 10_000) -> dict[str, Array]:
    """Lines through a blob that is off every axis."""
    rng = np.random.default_rng(0)
    x, y, z = rng.normal((20, -10, 4), (12, 7, 6), (count, 3)).T
    angle = rng.uniform(0, 2 * np.pi, count)
    dx, dy = 100 * np.cos(angle), 100 * np.sin(angle)
    return {"x1": x - dx, "y1": y - dy, "z1": z, "x2": x + dx, "y2": y + dy, "z2": z}
