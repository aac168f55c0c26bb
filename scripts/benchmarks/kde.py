"""Time and error beside KDEpy's FFT estimator, on 1e6 events at 512 × 512, both from arrays in memory.

KDEpy gets the events weighted by 1 / sensitivity and repeated across the seam. Its bandwidth is tuned on the truth,
which is not timed. It cannot fill a gap except by blurring across it.
"""

import numpy as np
from benchmarks.tools import Figures, least_seconds
from compare_guided import error_db, simulated

from rdsrebin._pet.simulation.detectors import GappedRing
from rdsrebin._pet.simulation.phantoms import PHANTOMS
from rdsrebin._pet.simulation.scans import bin_means

SIZE, MARGIN = 512, 64


def measure() -> Figures:
    try:
        from KDEpy import FFTKDE
    except ImportError:
        print("  skipped: pip install KDEpy")
        return
    for label, ring in (("gaps", GappedRing()), ("no gaps", GappedRing(gap=0.0))):
        phantom = PHANTOMS["shepp-logan"](ring.fov_radius_mm)
        scan = simulated(phantom, ring, SIZE, 1_000_000)
        truth = bin_means(phantom.project, scan.grid)
        row, column = scan.theta / np.pi * SIZE, scan.s / scan.grid.bin_width_mm + (SIZE - 1) / 2
        points = np.concatenate([np.c_[row, column], *(np.c_[row + turn, SIZE - 1 - column] for turn in (-SIZE, SIZE))])
        weights = np.tile(1 / np.maximum(ring.chance(scan.theta, scan.s), 1e-3), 3)
        near = abs(points[:, 0] - SIZE / 2) < SIZE / 2 + MARGIN - 2
        axis = np.arange(-MARGIN, SIZE + MARGIN, dtype=float)
        nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)

        def kde(width: float, data: tuple = (points[near], weights[near]), nodes: np.ndarray = nodes) -> np.ndarray:
            values = FFTKDE(bw=width).fit(*data).evaluate(nodes).reshape(SIZE + 2 * MARGIN, -1)
            return values[MARGIN:-MARGIN, MARGIN:-MARGIN]

        error, width = min((error_db(kde(width), truth), width) for width in (1, 1.5, 2, 3, 4.5, 7, 10))
        theirs, ours = least_seconds(lambda: kde(width), 3), least_seconds(scan.fit, 3)  # noqa: B023
        yield f"× KDEpy's time ({theirs:.2f} s) for the automatic fit, with {label}", ours / theirs
        yield f"dB better than KDEpy ({error:.1f} dB), with {label}", error - error_db(scan.fit().sinogram, truth)
