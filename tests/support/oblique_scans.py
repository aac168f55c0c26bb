"""Small scans in three dimensions, from photons that are traced through a ring as long as it is wide."""

from dataclasses import dataclass
from functools import cache

import h5py
import nibabel
import numpy as np

from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.bodies import AIR, Solid, paint
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import ring_scanner

RING = ring_scanner(90, 108, 24, 5.0, block=9)
GRID = SinogramGrid(27, 24, 60.0, 24, (-60.0, 60.0))
OPTIONS = {"radius": 60, "z_range": (-60, 60), "slices": 24, "angles": 27, "bins": 24}
FIXED = {"lam": 0.5, "aspect": 1, "z_aspect": 1}
DENSE = 0.025
"""µ in 1/mm that makes this small body attenuate as a torso does."""
LESION = Solid("lesion", (32, 5, 12.5), (8, 8, 8), 6, DENSE)
COLD = Solid("cold", (-15, -5, -10), (16, 16, 16), 0, DENSE)
BODY = (Solid("tissue", (0, 0, 0), (48, 40, 40), 1, DENSE, cylinder=True), LESION, COLD)
POINT = (Solid("point", (40, -20, 22.5), (1.5, 1.5, 1.5), 1, AIR),)


@dataclass
class Scan:
    events: dict
    sinogram: np.ndarray
    image: np.ndarray
    mu_map: object

    def write(self, tof=True, **changes):
        """events.h5, crystals.txt and any mu.nii.gz in the working folder. Returns the options of `rebin`."""
        columns = {name: values for name, values in self.events.items() if name not in ("random", "ring_difference")}
        with h5py.File("events.h5", "w") as file:
            for name, values in (columns | changes).items():
                if tof or name != "tof":
                    file[name] = values
            if tof is True:
                file.attrs["tof_fwhm_ps"] = 120
        np.savetxt("crystals.txt", np.c_[RING.centres, RING.efficiency], "%.3f", header="x y z efficiency", comments="")
        options = {"events": "events.h5", "scanner": "crystals.txt", **OPTIONS}
        if self.mu_map:
            nibabel.save(nibabel.Nifti1Image(10 * self.mu_map.values, self.mu_map.affine), "mu.nii.gz")
            options["mu_map"] = "mu.nii.gz"
        return options


@cache
def traced(solids=BODY, prompts=300_000, randoms=0.0):
    body = paint(solids, 1.25)
    scan = BodyScan(body, RING, Physics(tof_fwhm_ps=120, randoms=randoms), seed=1)
    return Scan(scan.events(prompts, 20.0), scan.true_sinogram(GRID), scan.true_image(GRID).values, body.mu_map)


def error_db(estimate, truth):
    """At the estimate's own scale."""
    return 10 * np.log10(((estimate - truth) ** 2).sum() / (truth**2).sum())


def mean_in(image, solid, margin_mm=-3):
    return image[solid.holds(*np.ix_(GRID.s, GRID.s, GRID.z), margin_mm)].mean()
