"""The table of docs/scatter.md: images with `--scatter auto`, against those of the same scans without their scatter.

python scripts/compare_scatter.py [NAME...]
"""

import sys
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from rdsrebin import rebin
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.simulation.bodies import BODIES, Body
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import RINGS, ring_scanner
from rdsrebin._types import Array

WINDOW = EnergyWindow(435, 650, 12)


@dataclass(frozen=True)
class Case:
    body: str
    physics: Physics
    options: dict[str, Any] = field(default_factory=lambda: {"resolution": 20})
    """A linear result shows the estimate's own error. An adaptive one also smooths the two scans differently."""
    shift_mm: tuple[float, float, float] = (0, 0, 0)
    stated_low_kev: float = WINDOW.low_kev
    slices: int = 29
    prompts: int = 1_000_000


CASES = {
    "thorax": Case("thorax", Physics(300, WINDOW, 0.3), prompts=1_500_000),
    "thorax, em-tv": Case("thorax", Physics(300, WINDOW), {"recon": "em-tv", "method": "histogram"}),
    "abdomen": Case("abdomen", Physics(None, WINDOW)),
    "spheres": Case("spheres", Physics(None, WINDOW), shift_mm=(50, -70, 20), stated_low_kev=460),
    "brain": Case("brain", Physics(None, WINDOW), {"method": "guided"}, prompts=600_000),
    "whole-body": Case("whole-body", Physics(None, WINDOW), slices=51),
}


def regions(body: Body, image: Array, affine: Array) -> dict[str, Array]:
    """Masks of the voxels that are well within one kind of tissue, and of the whole body."""
    x, y, z = np.ix_(*(affine[i, 3] + affine[i, i] * np.arange(image.shape[i]) for i in range(3)))
    masks, margin = {"body": np.zeros(image.shape, bool)}, 0.6 * affine[0, 0]
    for solid in body.solids:
        near, within = solid.holds(x, y, z, margin), solid.holds(x, y, z, -min(margin, min(solid.half_axes_mm) / 2))
        masks = {name: mask | near if name == "body" else mask & ~near for name, mask in masks.items()}
        masks[solid.name] = masks.get(solid.name, False) | within
    ends = abs(z) > 0.7 * abs(z).max()
    return masks | {"ends": masks["tissue"] & ends, "tissue": masks["tissue"] & ~ends}


def row(case: Case, folder: Path) -> str:
    anatomy = BODIES[case.body]
    body, scanner = anatomy.body(shift_mm=case.shift_mm), ring_scanner(*RINGS[anatomy.scanner])
    events = BodyScan(body, scanner, case.physics, seed=7).events(case.prompts)
    scattered, random = events.pop("scattered"), events.pop("random", np.zeros(case.prompts, bool))
    assert body.mu_map
    nibabel.save(nibabel.Nifti1Image(10 * body.mu_map.values, body.mu_map.affine), folder / "mu.nii")
    np.savetxt(folder / "crystals.txt", np.c_[scanner.centres, scanner.efficiency], header="x y z efficiency")
    options = {"scanner": folder / "crystals.txt", "mu_map": folder / "mu.nii", "recon": "fbp", **case.options}
    options |= {"angles": 64, "bins": 75, "slices": case.slices, "tof_fwhm": case.physics.tof_fwhm_ps}
    window = {"energy_window": (case.stated_low_kev, WINDOW.high_kev), "energy_resolution": WINDOW.resolution}

    clean = rebin({name: column[~scattered] for name, column in events.items()}, **options)
    plain, found = rebin(events, **options), rebin(events, scatter="auto", **window, **options)
    masks = regions(body, clean.image, clean.affine)
    cells = [f"{found.summary['scatter_fraction']:.1%} ({scattered.sum() / (~random).sum():.1%})"]
    for name in ("body", "cold", "lung", "ends"):
        if not np.any(masks.get(name, False)):
            cells.append("")
            continue
        *levels, right = (
            own.image[masks[name]].mean() / (1 if name == "body" else own.image[masks["tissue"]].mean())
            for own in (found, plain, clean)
        )
        errors = [f"{level / right - 1:+.1%}" if name == "body" else f"{level - right:+.2f}" for level in levels]
        cells.append("{} ({})".format(*errors).replace("-", "−"))
    return " | ".join(cells)


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    print("| Scan | Scatter fraction (true) | Total | Cold region | Lung | Ends |\n|---|---|---|---|---|---|")
    for name in names or CASES:
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {name} | {row(CASES[name], Path(folder))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
