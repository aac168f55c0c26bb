"""Compares rds and guided with Gaussian smoothing and MLEM, and prints the tables of docs/guided.md.

The two rivals are tuned on the answer: on the truth for phantoms, and on the scoring events for a measured scan.
rds, guided and em-tv run with their defaults.

    python scripts/compare_guided.py [--quick] [--image BRAIN.npy] [--events FILE --sensitivity FILE]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from rdsrebin import Result, rebin
from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.choice import choose_backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.lattice import line_through
from rdsrebin._pet.simulation.detectors import FourBlocks, GappedRing, PlanarDetector
from rdsrebin._pet.simulation.phantoms import PHANTOMS, Ellipses, Phantom, Pixels
from rdsrebin._pet.simulation.scans import acquire_whole, bin_means, true_image
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._recon.fbp import filtered_back_projection
from rdsrebin._settings import from_keywords, make_settings
from rdsrebin._types import Array

BACKEND = choose_backend(None)
METHODS = ("smoothing", "MLEM", "rds", "guided")
LESIONS = [(40 * np.cos(turn), 30 * np.sin(turn), radius) for turn, radius in enumerate((2, 2, 3, 3, 5, 5))]
"""x, y and radius in mm. Each is four times as active as the body around it."""
BODY = Ellipses(np.array([[0, 0, 75, 55, 0, 1], *([x, y, r, r, 0, 3] for x, y, r in LESIONS)], float))


@dataclass(frozen=True)
class Scan:
    grid: SinogramGrid
    theta: Array
    s: Array
    sensitivity: Array
    """The map that the methods are given, at a multiple of the grid's resolution."""

    def counts(self) -> Array:
        angles, bins = self.grid.shape
        row = np.rint(self.theta / np.pi * angles).astype(int)
        column = (np.where(row == angles, -self.s, self.s) + self.grid.radius_mm) / self.grid.bin_width_mm
        flat = row % angles * bins + np.clip(column.astype(int), 0, bins - 1)
        return np.bincount(flat, minlength=angles * bins).reshape(angles, bins).astype(np.float32)

    def fit(self, **options: object) -> Result:
        grid = {"radius": self.grid.radius_mm, "angles": self.grid.angles, "bins": self.grid.bins}
        return rebin({"theta": self.theta, "s": self.s}, sensitivity=self.sensitivity, **grid, **options)


def smoothings(counts: Array, weight: Array) -> Iterator[Array]:
    """Smoothed counts over the smoothed sensitivity, for each pair of widths."""
    turns = [np.concatenate([values, values[:, ::-1]]) for values in (counts, weight)]
    for widths in product((0.4, 0.6, 0.9, 1.3, 2, 3, 4.5, 7, 10), (0.3, 0.45, 0.6, 0.9, 1.3, 2, 3, 4.5)):
        top, bottom = (gaussian_filter(values, widths, mode=("wrap", "nearest"))[: len(counts)] for values in turns)
        yield top / np.maximum(bottom, 1e-9)


def mlems(grid: SinogramGrid, counts: Array, weight: Array) -> Iterator[tuple[Array, Array]]:
    """The projection and the image of MLEM on pixels of half a bin, for each stopping point and post-filter."""
    projector = BACKEND.tuned(Projector)(BACKEND, grid.theta, grid.bins, 2 * grid.bins, 0.5)
    seen = projector.adjoint(weight[None])
    image = (seen > 1e-3 * seen.max()).astype(np.float32)
    for iteration in range(1, 257):
        views = projector.forward(image)
        ratio = counts / np.maximum(views, 1e-4 * views.mean())
        image = image * np.maximum(projector.adjoint(ratio), 1e-6 * seen) / np.maximum(seen, 1e-6 * seen.max())
        image[image < 1e-12 * image.max()] = 0
        if iteration in (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256):
            for sigma in (0, 0.7, 1, 1.5, 2, 3, 4.5, 7):
                smooth = gaussian_filter(image[0], sigma)
                halved = smooth.reshape(grid.bins, 2, grid.bins, 2).sum(axis=(1, 3))
                yield np.maximum(projector.forward(smooth[None])[0], 0), halved


def error_db(estimate: Array, truth: Array) -> float:
    """Squared error relative to the truth's energy, both at unit sum."""
    estimate, truth = estimate / estimate.sum(dtype=float), truth / truth.sum()
    return float(10 * np.log10(((estimate - truth) ** 2).sum() / (truth**2).sum()))


def best_fbp(grid: SinogramGrid, sinogram: Array, truth: Array) -> Array:
    filters = [("ramp", 1.0), *(("hann", cutoff) for cutoff in (1, 0.7, 0.5, 0.35, 0.25, 0.15))]
    images = (filtered_back_projection(BACKEND, sinogram[None], grid.theta, grid.bins, *f)[0] for f in filters)
    return min(images, key=lambda image: error_db(image, truth))


def simulated(phantom: Phantom, detector: PlanarDetector, size: int, count: int) -> Scan:
    grid = SinogramGrid(size, size, detector.fov_radius_mm)
    ends = acquire_whole(phantom, detector, count, np.random.default_rng(count))
    theta, s = line_through(*(ends[name] for name in ("x1", "y1", "x2", "y2")))
    return Scan(grid, theta, s, detector.map(grid.resized((3 * size, 3 * size))).values)


def sinograms(scan: Scan, truth: Array) -> tuple[dict[str, Array], list[Array]]:
    """By method, and all of MLEM's images."""
    plain, counts = scan.fit(), scan.counts()
    projections, images = zip(*mlems(scan.grid, counts, plain.sensitivity), strict=True)
    families = (smoothings(counts, plain.sensitivity), projections)
    tuned = [min(family, key=lambda sinogram: error_db(sinogram, truth)) for family in families]
    return dict(zip(METHODS, (*tuned, plain.sinogram, scan.fit(method="guided").sinogram), strict=True)), list(images)


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    names = list(header)
    print(f"\n{title}\n\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def sinogram_row(found: dict[str, Array], truth: Array) -> list[str]:
    return [f"{error_db(found[method], truth):.1f}" for method in METHODS]


def compare_phantoms(cases: dict[str, tuple[Phantom, PlanarDetector]], size: int, counts: Iterable[int]) -> None:
    image_rows = []

    def rows() -> Iterator[list[str]]:
        for (name, (phantom, detector)), count in product(cases.items(), counts):
            scan = simulated(phantom, detector, size, count)
            truth, picture = bin_means(phantom.project, scan.grid), true_image(phantom, scan.grid, 1).values[..., 0]
            found, mlem = sinograms(scan, truth)
            images = {method: best_fbp(scan.grid, sinogram, picture) for method, sinogram in found.items()}
            images["MLEM"] = mlem[np.argmin([error_db(image, picture) for image in mlem])]
            images["em-tv"] = scan.fit(recon="em-tv").image[..., 0]
            image_rows.append([name, f"{count:,}", *(f"{error_db(image, picture):.1f}" for image in images.values())])
            yield [name, f"{count:,}", *sinogram_row(found, truth)]

    table("Sinogram error in dB", ("Phantom", "Events", *METHODS), rows())
    table("Image error in dB", ("Phantom", "Events", *METHODS, "em-tv"), image_rows)


def compare_faults(size: int, count: int) -> None:
    """Events that no image explains with the given map."""
    rng, detector = np.random.default_rng(1), GappedRing()
    clean = simulated(BODY, detector, size, count)
    grid, fine = clean.grid, clean.grid.resized(clean.sensitivity.shape)
    truth = bin_means(BODY.project, grid)

    def haze(theta: Array, s: Array) -> Array:
        return np.exp(-(((s - 25 * np.cos(3 * theta)) / 60) ** 2)) * (0.7 + 0.3 * np.cos(2 * theta))

    def with_haze() -> tuple[Scan, Array]:
        theta, s = rng.uniform(0, np.pi, 2 * count), rng.uniform(-grid.radius_mm, grid.radius_mm, 2 * count)
        kept = rng.random(2 * count) < haze(theta, s) * detector.chance(theta, s)
        extra = bin_means(haze, grid) * (2 * count / truth.size)
        scan = Scan(grid, np.r_[clean.theta, theta[kept]], np.r_[clean.s, s[kept]], clean.sensitivity)
        return scan, truth * (count / (truth * detector.map(grid).values).sum()) + extra

    def with_map_error(error: Array) -> tuple[Scan, Array]:
        return Scan(grid, clean.theta, clean.s, clean.sensitivity * (1 + 0.1 * error / error.std())), truth

    rough = np.kron(rng.uniform(-1, 1, grid.shape), np.ones((3, 3)))
    faults: dict[str, Callable[[], tuple[Scan, Array]]] = {
        "A smooth background": with_haze,
        "Map 10% wrong, smoothly": lambda: with_map_error(np.cos(4 * fine.theta[:, None]) * np.cos(fine.s / 25)),
        "Map 10% wrong, bin by bin": lambda: with_map_error(rough),
    }
    made = ((name, *make()) for name, make in faults.items())
    rows = ([name, *sinogram_row(sinograms(scan, answer)[0], answer)] for name, scan, answer in made)
    table(f"Sinogram error in dB with a fault, {count:,} true events", ("Fault", *METHODS), rows)


def compare_measured(events: Path, sensitivity: Path) -> None:
    """Fit every other event, and score the rest."""
    inputs = load_inputs(make_settings(from_keywords({"events": events, "sensitivity": sensitivity})), Monitor())
    lines = [
        (chunk["theta"], chunk["s"]) if "s" in chunk else line_through(*(chunk[k] for k in ("x1", "y1", "x2", "y2")))
        for chunk in inputs.source.chunks(Counter())
    ]
    theta, s = np.concatenate(lines, axis=1)
    theta, s = theta % np.pi, np.where(theta // np.pi % 2, -s, s)
    grid = SinogramGrid(168, 196, inputs.grid.radius_mm)
    train, test = (Scan(grid, theta[k::2], s[k::2], np.load(sensitivity)) for k in (0, 1))
    plain, counts, held_out = train.fit(), train.counts(), test.counts()

    def score(sinogram: Array) -> float:
        chance = (sinogram * plain.sensitivity).astype(float)
        return float((held_out * np.log(chance / chance.sum() + 1e-12)).sum())

    scores = [
        max(map(score, smoothings(counts, plain.sensitivity))),
        max(score(projection) for projection, _ in mlems(grid, counts, plain.sensitivity)),
        score(plain.sinogram),
        score(train.fit(method="guided").sinogram),
    ]
    table("Held-out log-likelihood over smoothing", METHODS, [[f"{value - scores[0]:+.0f}" for value in scores]])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one small case, to see that the script runs")
    parser.add_argument("--image", type=Path, help="a 2D .npy image to use as a further phantom")
    parser.add_argument("--events", type=Path, help="a measured scan of prompts")
    parser.add_argument("--sensitivity", type=Path, help="its 2D map, as .npy")
    options = parser.parse_args(arguments)
    if bool(options.events) != bool(options.sensitivity):
        parser.error("--events and --sensitivity go together")

    ring, blocks = GappedRing(), FourBlocks()
    cases: dict[str, tuple[Phantom, PlanarDetector]] = {"Lesions": (BODY, ring)}
    if options.quick:
        compare_phantoms(cases, 32, (5_000,))
    else:
        cases |= {name.title(): (PHANTOMS[name](ring.fov_radius_mm), ring) for name in ("shepp-logan", "gaussians")}
        cases["Derenzo, four blocks"] = (PHANTOMS["derenzo"](blocks.fov_radius_mm), blocks)
        if options.image:
            cases["Image"] = (Pixels.filling(np.maximum(np.load(options.image), 0), 0.9 * ring.fov_radius_mm), ring)
        compare_phantoms(cases, 128, (10_000, 300_000, 5_000_000))
        compare_faults(128, 1_000_000)
    if options.events:
        compare_measured(options.events, options.sensitivity)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # The faults are meant.
    main()
