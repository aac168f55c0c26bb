"""The same fits on the GPU and on the CPU, wherever there is a card.

Each device first fits a small scan, so that loading CuPy and compiling kernels are not timed.
"""

import sys
import time

import numpy as np

from rdsrebin._backends.cuda.gpu import NoGpu, open_gpu
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.doctor import TOLERANCE, blob_events
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import Settings

EVENTS = 10_000_000
BINS = 256
CASES = {
    "A slice": {},
    "A slice with EM-TV": {"recon": "em-tv"},
    "32 slices with FBP": {"slices": 32, "z_range": (-20.0, 20.0), "recon": "fbp"},
}


def measure() -> list[tuple[str, float]]:
    """How many times faster the GPU is; nothing where there is none."""
    try:
        print(f"GPU: {open_gpu().description}", file=sys.stderr)
    except NoGpu as reason:
        print(f"The GPU is not timed: {reason}", file=sys.stderr)
        return []
    few, many, ratios = blob_events(), blob_events(EVENTS), []
    for name, options in CASES.items():
        for device in ("cpu", "gpu"):
            _fit(few, BINS // 8, device, options)
        (theirs, expected), (ours, found) = (_fit(many, BINS, device, options) for device in ("cpu", "gpu"))
        if not np.linalg.norm(found - expected) < TOLERANCE * np.linalg.norm(expected):
            raise RuntimeError(f"{name}: the devices give different sinograms")
        ratios.append((f"{name} on the GPU: times as fast as the CPU", theirs / ours))
    return ratios


def _fit(events: dict, bins: int, device: str, options: dict) -> tuple[float, np.ndarray]:
    settings, monitor = Settings((events,), radius=64.0, angles=bins, bins=bins, device=device, **options), Monitor()
    start = time.perf_counter()
    (fit,) = fit_study(settings, load_inputs(settings, monitor), monitor)[1]
    return time.perf_counter() - start, fit.sinogram
