"""Events in from HDF5, against NumPy's binning and a bare read of the same file; and the memory that they take."""

from pathlib import Path

import h5py
import numpy as np
from benchmarks.tools import FIXED, Figures, fit, least_seconds, scan

EVENTS, COPIES = 6_000_000, 10
ENDS = ("x1", "y1", "x2", "y2")


def measure() -> Figures:
    with scan(256, EVENTS) as (simulated, *_), h5py.File(simulated) as file:
        ends, radius = {name: file[name][()] for name in ENDS}, file.attrs["fov_radius_mm"]
        paths = [simulated.with_name(f"{copies}.h5") for copies in (1, COPIES)]
        for path, copies in zip(paths, (1, COPIES), strict=True):
            with h5py.File(path, "w") as plain:
                plain.update({name: np.tile(values, copies) for name, values in ends.items()})
                plain.attrs["fov_radius_mm"] = radius
        small, large = (fit(path, *FIXED) for path in paths)
        bare = COPIES * EVENTS / least_seconds(lambda: _bare_read(paths[1]))
    ours = (COPIES - 1) * EVENTS / (large.stages["read"] - small.stages["read"])
    yield "million events a second", ours / 1e6
    yield "× np.histogram2d", ours * least_seconds(lambda: _binned(ends, radius), 2) / EVENTS
    yield f"of the rate of a bare read ({bare / 1e6:.0f} million a second)", ours / bare
    yield f"MB at the peak for {COPIES * EVENTS:.0e} events ({small.peak_mb:.0f} for {EVENTS:.0e})", large.peak_mb


def _bare_read(path: Path) -> None:
    buffer = np.empty(1 << 20, np.float32)
    with h5py.File(path) as file:
        columns = [file[name] for name in ENDS]
        for start in range(0, len(columns[0]), len(buffer)):
            count = min(len(buffer), len(columns[0]) - start)
            for column in columns:
                column.read_direct(buffer, np.s_[start : start + count], np.s_[:count])


def _binned(ends: dict[str, np.ndarray], radius: float) -> None:
    x1, y1, x2, y2 = (ends[name] for name in ENDS)
    theta = np.mod(np.arctan2(x1 - x2, y2 - y1), np.pi)
    np.histogram2d(theta, x1 * np.cos(theta) + y1 * np.sin(theta), 256, [(0, np.pi), (-radius, radius)])
