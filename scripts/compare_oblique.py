"""Compares SSRB, placed events, the guided fit and tuned OSEM on scans in three dimensions. See docs/oblique.md.

    python scripts/compare_oblique.py [--cases NAME ...] [--figure FILE.png] [--list SCAN.l.hdr --norm NORM.n.hdr]

OSEM runs on the same cells and model as `em-tv`, with the passes and the Gaussian that are best on the truth.
"""

import argparse
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter, minimum_filter

from rdsrebin import rebin
from rdsrebin._backends.choice import choose_backend
from rdsrebin._density.scoring import Scoreboard
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.simulation.bodies import BODIES, Body
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import RINGS, ring_scanner
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._pipeline.steps.oblique import oblique_scan
from rdsrebin._rebin.acquisition import Acquisition, Sampling
from rdsrebin._rebin.oblique.sizing import FINE
from rdsrebin._recon.direct import direct_projector
from rdsrebin._settings import from_keywords, make_settings
from rdsrebin._types import Array

BACKEND = choose_backend()
WIDTHS = (0, 0.45, 0.6, 0.8, 1.1, 1.5, 2.0)
"""Of OSEM's Gaussian: standard deviations in voxels."""
PASSES = 6


class Case(NamedTuple):
    body: str
    prompts: int
    physics: Physics
    grid: SinogramGrid


CASES = {
    "Thorax": Case("thorax", 3_000_000, Physics(), SinogramGrid(96, 72, 198.0, 44, (-121.0, 121.0))),
    "Thorax, 300 ps, 30% randoms": Case(
        "thorax", 3_000_000, Physics(300, randoms=0.3), SinogramGrid(96, 72, 198.0, 44, (-121.0, 121.0))
    ),
    "Brain in a head scanner": Case("brain", 3_000_000, Physics(), SinogramGrid(96, 64, 115.2, 64, (-115.2, 115.2))),
    "Whole body in 1 m, 400 ps": Case(
        "whole-body", 4_000_000, Physics(400), SinogramGrid(64, 50, 200.0, 128, (-512.0, 512.0))
    ),
}


def osem(options: dict[str, Any], grid: SinogramGrid) -> Iterator[tuple[Array, Array]]:
    """(sinogram, image) after each pass over eight subsets and each Gaussian."""
    settings, monitor = make_settings(from_keywords(options)), Monitor()
    inputs, wanted = load_inputs(settings, monitor), ImageGrid.over(grid)
    scan = oblique_scan(BACKEND, settings, inputs, Stream(inputs.source, None, monitor), monitor)
    assert scan
    data = scan.projections([0], scan.lors(scan.prompts([0]), None, FINE))
    parts = [(subset, own := subset.projector(BACKEND), own.adjoint(subset.sensitivity)) for subset in data.subsets]
    image = np.full(data.grid.shape, data.total / sum(seen.sum() for *_, seen in parts), np.float32)
    planes = direct_projector(BACKEND, wanted, grid.theta, grid.bins, grid.radius_mm)
    for _ in range(PASSES):
        for subset, projector, seen in parts:
            mean = subset.expected(projector.forward(image))
            ratio = subset.sensitivity * subset.counts / np.maximum(mean, 1e-6 * mean.max())
            image *= (projector.adjoint(ratio) + 1e-6 * seen) / (seen + np.float32(1e-5) * seen.max())
        for width in WIDTHS:
            smooth = gaussian_filter(data.grid.resampled(BACKEND, image, wanted, smoothly=True), width)
            density = np.moveaxis(smooth, 0, -1) / (wanted.pixel_mm**2 * wanted.thickness_mm)
            yield planes.forward(smooth) / grid.angles, density


def error_db(estimate: Array, truth: Array) -> float:
    return float(10 * np.log10(np.square(estimate - truth, dtype=float).sum() / np.square(truth, dtype=float).sum()))


def readings(image: Array, truth: Array, body: Body, grid: SinogramGrid, inner: slice) -> tuple[float, float, float]:
    """The share of the lesions' contrast that is kept, what fills the cold regions over the tissue, and the total."""
    points, kept = np.ix_(grid.s, grid.s, grid.z[inner]), []
    image, truth = image[..., inner], truth[..., inner]
    for solid in body.solids:
        if solid.name == "lesion" and (core := solid.holds(*points)).any():
            around = np.median(truth[solid.holds(*points, 3 * grid.bin_width_mm) & ~core])
            kept.append((image[core].mean() - around) / (truth[core].mean() - around))
    cold = np.any([solid.holds(*points) for solid in body.solids if solid.name == "cold"], axis=0)
    cold = cold & minimum_filter(cold, 3) if minimum_filter(cold, 3).any() else cold
    tissue = np.median(truth[truth > 0.1 * np.median(truth[truth > 0])])
    return float(np.mean(kept)), float((image - truth)[cold].mean() / tissue), float(image.sum() / truth.sum())


def simulated(name: str, case: Case, folder: Path) -> dict[str, Array]:
    """Prints a row for each method. Returns the true image and those of the methods."""
    anatomy, grid = BODIES[case.body], case.grid
    body, scanner = anatomy.body(), ring_scanner(*RINGS[anatomy.scanner])
    scan = BodyScan(body, scanner, case.physics, backend=BACKEND)
    events = {key: values for key, values in scan.events(case.prompts).items() if key != "random"}
    sinogram, image = scan.true_sinogram(grid), scan.true_image(grid).values
    assert body.mu_map
    nibabel.save(nibabel.Nifti1Image(10 * body.mu_map.values, body.mu_map.affine), folder / "mu.nii")
    table = np.c_[scanner.centres, scanner.efficiency]
    np.savetxt(folder / "crystals.txt", table, "%.3f", header="x y z efficiency", comments="")
    options = {"events": events, "scanner": folder / "crystals.txt", "mu_map": folder / "mu.nii", **_options(grid)}
    options |= {"tof_fwhm": case.physics.tof_fwhm_ps} if case.physics.tof_fwhm_ps else {}

    inner, found = slice(grid.slices // 10, -(grid.slices // 10)), {}
    ways = {"`ssrb`": {"axial": "ssrb"}, "`3d`": {}, "`guided`, `em-tv`": {"method": "guided", "recon": "em-tv"}}
    for label, way in ways.items():
        result = rebin(**options, **{"recon": "fbp", **way})
        found[label] = result.sinogram, result.image
    tried = list(osem(options, grid))
    found["Tuned OSEM"] = (
        min((own for own, _ in tried), key=lambda own: error_db(own[inner], sinogram[inner])),
        min((own for _, own in tried), key=lambda own: error_db(own[..., inner], image[..., inner])),
    )
    for label, (own_sinogram, own_image) in found.items():
        errors = error_db(own_sinogram[inner], sinogram[inner]), error_db(own_image[..., inner], image[..., inner])
        kept, cold, total = readings(own_image, image, body, grid, inner)
        cells = (name, label, *(f"{error:.1f}" for error in errors), f"{kept:.2f}", f"{cold:+.2f}", f"{total:.3f}")
        print(f"| {' | '.join(cells)} |".replace("-", "−").replace("em−tv", "em-tv"), flush=True)
        name = ""
    return {"Truth": image} | {label.replace("`", ""): own for label, (_, own) in found.items()}


def measured(path: Path, norm: Path) -> None:
    """Each method fits half of the prompts, and is scored on the nearly direct LORs of the other half."""
    grid = SinogramGrid(84, 96, 288.0, 32, (-130.0, 130.0))
    given = {"sensitivity": norm, "randoms": "none", **_options(grid)}
    chunks = list(
        load_inputs(make_settings(from_keywords({"events": path, **given})), Monitor()).source.chunks(Counter())
    )
    columns = {
        key: np.concatenate([own[key][~own["delayed"]] for own in chunks]) for key in chunks[0] if key != "delayed"
    }
    first = np.random.default_rng(0).random(len(columns["x1"])) < 0.5
    fitted, held = ({key: values[half] for key, values in columns.items()} for half in (first, ~first))

    settings = make_settings(from_keywords({"events": held, **given, "max_ring_difference": 5, "axial": "ssrb"}))
    sampling = Sampling(grid.mesh(), max_ring_difference=5)
    judge = next(Acquisition(BACKEND, load_inputs(settings, Monitor()), sampling, [0], Monitor()).frames()).observed

    def lost(sinograms: list[Array]) -> list[Any]:
        board = Scoreboard(BACKEND, len(sinograms))
        board.add(
            judge, [np.maximum(f, 0) * np.float32(judge.total / (f * judge.sensitivity).sum()) for f in sinograms]
        )
        return board.likelihood()

    ways = ({"axial": "ssrb"}, {}, {"method": "guided"})
    sinograms = [rebin(fitted, **given, **way).sinogram for way in ways]
    tried = [own for own, _ in osem({"events": fitted, **given}, grid)]
    sinograms.append(tried[int(np.argmin([margin.value for margin in lost(tried)]))])
    print(f"\nLog-likelihood lost on {judge.total:,.0f} events")
    print("| `ssrb` | `3d` | `guided` | Tuned OSEM |\n|---|---|---|---|")
    print("|", " | ".join(f"{margin.value:.0f} ± {margin.standard_error:.0f}" for margin in lost(sinograms)), "|")


def draw(path: Path, images: dict[str, Array], grid: SinogramGrid) -> None:
    """Cuts across and along the thorax, through its lesions."""
    from matplotlib.figure import Figure

    figure = Figure((2.3 * len(images), 3.3), layout="constrained")
    top, wide = 3.2 * np.median(images["Truth"][images["Truth"] > 0]), (-grid.radius_mm, grid.radius_mm)
    plane, row = (int(abs(axis - at).argmin()) for axis, at in ((grid.z, -84), (grid.s, -19)))
    for (across, along), (label, image) in zip(figure.subplots(2, len(images)).T, images.items(), strict=True):
        style = {"cmap": "gray_r", "vmin": 0, "vmax": top, "origin": "lower"}
        across.imshow(image[:, :, plane].T, extent=(*wide, *wide), **style)
        along.imshow(image[:, row - 2 : row + 3].mean(axis=1).T, extent=(*wide, *grid.z_range_mm), **style)
        across.set(title=label, ylim=(-130, 130), xticks=[], yticks=[])
        along.set(xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def _options(grid: SinogramGrid) -> dict[str, Any]:
    sizes = {"angles": grid.angles, "bins": grid.bins, "slices": grid.slices}
    return {"radius": grid.radius_mm, "z_range": grid.z_range_mm, **sizes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    parser.add_argument("--figure", type=Path, help="draw the first case")
    parser.add_argument("--list", type=Path, help="a measured mMR scan")
    parser.add_argument("--norm", type=Path, help="its normalisation")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print("| Scan | Method | Sinogram, dB | Image, dB | Lesions | Cold | Total |\n" + "|---" * 7 + "|")
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            images = simulated(name, CASES[name], Path(folder))
        if arguments.figure and name == arguments.cases[0]:
            draw(arguments.figure, images, CASES[name].grid)
    if arguments.list:
        measured(arguments.list, arguments.norm)


if __name__ == "__main__":
    main()
