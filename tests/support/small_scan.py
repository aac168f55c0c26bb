"""A scan small enough to be fitted many times: two blobs seen through a map with a gap."""

import json
from pathlib import Path

import h5py
import numpy as np

FIXED = {"sensitivity": "sens.npy", "lambda": 1, "aspect": 2, "knots": "24x32"}
FLAGS = [word for key, value in FIXED.items() for word in (f"--{key}", str(value))]
SENSITIVITY = np.where(np.arange(32) == 12, 0, np.full((24, 32), 0.5))


def small_events(count=6000, seed=0):
    rng = np.random.default_rng(seed)
    x, y, z = (rng.normal(0, 8, (count, 3)) + np.where(rng.random((count, 1)) < 0.7, (15, 5, 0), (-20, -10, 4))).T
    theta = rng.uniform(0, np.pi, count)
    s = x * np.cos(theta) + y * np.sin(theta)
    row, column = np.rint(theta / np.pi * 24), np.floor((s + 64) / 4)
    seen = np.where(row == 24, 31 - column, column) != 12
    return {"theta": theta[seen], "s": s[seen], "z": z[seen], "time": np.linspace(100, 130, seen.sum())}


def write_scan(path="events.h5", seed=0):
    """The events at `path`, and sens.npy in the working folder."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(small_events(seed=seed))
        file.attrs["fov_radius_mm"] = 64.0
    if not Path("sens.npy").exists():
        np.save("sens.npy", SENSITIVITY)


def dataset(folder, name="sinogram"):
    with h5py.File(Path(folder) / "sinogram.h5") as file:
        return file[name][()]


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def snapshot(folder):
    return {file.name: (file.stat().st_mtime_ns, file.read_bytes()) for file in Path(folder).iterdir()}
