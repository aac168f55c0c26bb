"""An mMR-sized volume from 1e8 events, with automatic λ and FBP, plain and guided. Needs 1.3 GB of temporary space."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from benchmarks import published
from benchmarks.tools import Figures, fit

from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.detectors import GappedRing

EVENTS, PIECE = 100_000_000, 2_000_000
GRID = SinogramGrid(252, 344, 295.0, 127, (-129.0, 129.0))
BALLS = np.array([[0, -10, 0, 120, 0.85], [40, 20, 30, 25, 0.06], [-50, 0, -40, 40, 0.08], [10, -60, 70, 10, 0.01]])
"""x, y, z, radius, and the share of the decays."""


def measure() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        events, sensitivity = Path(folder, "events.h5"), Path(folder, "sens.npy")
        chances = GappedRing(295.0, 335.0, 56).map(GRID.resized(GRID.shape[1:])).values
        np.save(sensitivity, chances)
        _write(events, chances)
        grid = ("--radius", GRID.radius_mm, "--slices", GRID.slices, "--z-range", *GRID.z_range_mm)
        run = fit(events, "--sensitivity", sensitivity, *grid, "--fbp", repeats=2)
        guided = fit(events, "--sensitivity", sensitivity, *grid, "--fbp", "--method", "guided", repeats=1)
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in run.stages.items() if seconds > 0.05)
    yield f"× faster than the paper's algorithm on three slices (s: {stages})", 3 * published.seconds() / run.seconds
    yield "MB at the peak", run.peak_mb
    yield f"× the time of rds: guided ({guided.seconds:.0f} s, {guided.peak_mb:,.0f} MB)", guided.seconds / run.seconds


def _write(path: Path, chances: np.ndarray) -> None:
    rng, done = np.random.default_rng(0), 0
    with h5py.File(path, "w") as file:
        columns = [file.create_dataset(name, (EVENTS,), np.float32) for name in ("theta", "s", "z")]
        columns[0].attrs["units"] = "rad"
        while done < EVENTS:
            ball = BALLS[rng.choice(len(BALLS), PIECE, p=BALLS[:, 4])].T
            inside = rng.standard_normal((5, PIECE), np.float32)  # three axes of a sphere in five fill a ball evenly
            x, y, z = ball[:3] + ball[3] * inside[:3] / np.linalg.norm(inside, axis=0)
            row = rng.uniform(0, GRID.angles, PIECE)
            theta = (row - 0.5) * (np.pi / GRID.angles)
            s = x * np.cos(theta) + y * np.sin(theta)
            chance = chances[row.astype(int), ((s + GRID.radius_mm) / GRID.bin_width_mm).astype(int)]
            seen = np.flatnonzero(rng.random(PIECE) * chances.max() < chance)[: EVENTS - done]
            for column, values in zip(columns, (theta, s, z), strict=True):
                column[done : done + len(seen)] = values[seen].astype(np.float32)
            done += len(seen)
