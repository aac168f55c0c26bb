"""The error of an automatic fit, against Gaussian smoothing whose two widths were tuned on the truth."""

import numpy as np
from benchmarks.tools import Figures
from compare_guided import error_db, simulated, smoothings

from rdsrebin._pet.simulation.detectors import GappedRing
from rdsrebin._pet.simulation.phantoms import PHANTOMS
from rdsrebin._pet.simulation.scans import bin_means


def measure() -> Figures:
    ring, gains = GappedRing(), []
    for name in ("derenzo", "shepp-logan", "cylinder"):
        phantom = PHANTOMS[name](ring.fov_radius_mm)
        for count in (30_000, 1_000_000, 10_000_000):
            scan = simulated(phantom, ring, 160, count)
            truth, ours = bin_means(phantom.project, scan.grid), scan.fit()
            rival = min(error_db(smooth, truth) for smooth in smoothings(scan.counts(), ours.sensitivity))
            gains.append(rival - error_db(ours.sinogram, truth))
    yield f"dB better on average; by phantom and count: {np.round(gains, 1).tolist()}", float(np.mean(gains))
