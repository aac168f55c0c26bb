"""Measures what docs/lesions.md states: how much contrast is kept, how often a lesion is invented, and the bootstrap.

python scripts/lesions.py recovery [--seeds 2] [--figure docs/figures/recovery.png]
python scripts/lesions.py false [--seeds 200] [--method guided]
python scripts/lesions.py bootstrap [--seeds 30] [--method guided]
"""

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from compare_guided import BACKEND, table
from scipy.ndimage import gaussian_filter

from rdsrebin import Result, rebin
from rdsrebin._backends.array.projection import Projector
from rdsrebin._io.containers.nifti import NiftiWriter
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.bodies import Body, Solid, paint
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import ring_scanner
from rdsrebin._rebin.linear import FWHM
from rdsrebin._types import Array

GRID = SinogramGrid(64, 64, 80.0, 12, (-24.0, 24.0))
SMALL = SinogramGrid(32, 32, 80.0, 8, (-24.0, 24.0))
LONG = SinogramGrid(32, 32, 80.0, 16, (-48.0, 48.0))
TISSUE = Solid("tissue", (0, 0, 0), (68, 58, 24), 1, cylinder=True)
ORGAN = Solid("organ", (22, 18, 0), (14, 14, 14), 50)
DIAMETERS = (8, 12, 16, 22)
SPHERES = [
    Solid("lesion", (x, y, 2), (d / 2,) * 3, 4)
    for d, (x, y) in zip(DIAMETERS, ((34, 22), (-34, 22), (34, -22), (-32, -22)), strict=True)
]


def gaps(grid: SinogramGrid) -> Array:
    """A map whose diagonal gaps take a fifth of the lines."""
    row, column = np.indices((grid.angles, grid.bins))
    return 1.0 * ((row + column) % 8 > 0) * ((row - column) % 8 > 0)


def attenuation(grid: SinogramGrid) -> Array:
    """That of the tissue if it were twice as dense as water, which is that of a torso."""
    a, b, _ = TISSUE.half_axes_mm
    reach = (a * np.cos(grid.theta[:, None])) ** 2 + (b * np.sin(grid.theta[:, None])) ** 2
    return np.exp(-0.02 * 2 * a * b / reach * np.sqrt(np.maximum(reach - grid.s**2, 0)))


def bins_of(events: dict[str, Array], grid: SinogramGrid) -> tuple[Array, Array]:
    row, column = np.rint(events["theta"] / np.pi * grid.angles), (events["s"] + grid.radius_mm) / grid.bin_width_mm
    return row.astype(int), column.astype(int)


def direct_events(solids: Sequence[Solid], count: int, seed: int, seen: Array, grid: SinogramGrid) -> dict[str, Array]:
    """About `count` events in the planes of their slices. Each solid but the first lies inside the first."""
    rng, parts = np.random.default_rng(seed), []
    excess = [solid.activity - (solid is not solids[0]) for solid in solids]
    boxes = np.array([np.prod(solid.half_axes_mm) for solid in solids]) * excess
    filled = [np.pi / 4 if solid.cylinder else np.pi / 6 for solid in solids]
    middle = seen[:, grid.bins // 4 : -grid.bins // 4].mean()
    for solid, mean in zip(solids, count * boxes / (boxes @ filled) / middle, strict=True):
        points = rng.uniform(-1, 1, (rng.poisson(mean), 3)) * solid.half_axes_mm + solid.centre_mm
        parts.append(points[solid.holds(*points.T)])
    x, y, z = rng.permutation(np.concatenate(parts)).T
    theta = rng.uniform(-0.5, grid.angles - 0.5, len(x)) * np.pi / grid.angles
    events = {"theta": theta, "s": x * np.cos(theta) + y * np.sin(theta), "z": z}
    kept = rng.random(len(x)) < seen[bins_of(events, grid)]
    return {name: values[kept] for name, values in events.items()}


def fit(events: Any, grid: SinogramGrid, **options: Any) -> Result:
    extent = {"radius": grid.radius_mm, "slices": grid.slices, "z_range": grid.z_range_mm}
    return rebin(events, angles=grid.angles, bins=grid.bins, threads=1, **extent, **options)


def osem(events: dict[str, Array], seen: Array, grid: SinogramGrid) -> Array:
    """(x, y, z) after 3 iterations of 16 subsets and a Gaussian of 6 mm."""
    counts = np.zeros(grid.shape, np.float32)
    np.add.at(
        counts, (((events["z"] - grid.z[0]) / grid.slice_thickness_mm + 0.5).astype(int), *bins_of(events, grid)), 1
    )
    image = np.ones((grid.slices, grid.bins, grid.bins), np.float32)
    for subset in [slice(7 * k % 16, None, 16) for k in range(16)] * 3:
        projector = BACKEND.tuned(Projector)(BACKEND, grid.theta[subset], grid.bins, grid.bins, 1.0)
        ratio = counts[:, subset] / np.maximum(projector.forward(image), 1e-4)
        image *= np.maximum(projector.adjoint(ratio), 1e-6) / np.maximum(projector.adjoint(seen[None, subset]), 1e-3)
    voxel = np.array([grid.bin_width_mm, grid.bin_width_mm, grid.slice_thickness_mm])
    return gaussian_filter(np.moveaxis(image, 0, -1), 6 / FWHM / voxel)


def readings(image: Array, grid: SinogramGrid) -> Array:
    """The share of each sphere's contrast within 0.7 of its radius, and last the tissue's relative noise."""
    points = np.ix_(grid.s, grid.s, grid.z)
    tissue = TISSUE.holds(*points, -8) & ~np.any([sphere.holds(*points, 8) for sphere in SPHERES], axis=0)
    level = image[tissue].mean()
    cores = [sphere.holds(*points, -0.3 * sphere.half_axes_mm[0]) for sphere in SPHERES]
    return np.array([*((image[core].mean() / level - 1) / 3 for core in cores), image[tissue].std() / level])


def recovery(seeds: int, figure: Path | None, counts: Sequence[int] = (50_000, 250_000, 1_250_000)) -> None:
    seen, found = gaps(GRID), dict[str, dict[int, list[Array]]]()
    for count in counts:
        for seed in range(seeds):
            events = direct_events([TISSUE, *SPHERES], count, seed, seen, GRID)
            automatic = fit(events, GRID, sensitivity=seen, fbp=True)
            chosen = {key: automatic.summary[key] for key in ("lambda", "aspect", "z_aspect")}
            chosen |= {"knots": "x".join(map(str, automatic.summary["knots"])), "sensitivity": seen, "fbp": True}
            images = {
                "rds": automatic.image,
                "rds, with that λ given": fit(events, GRID, **chosen).image,
                "guided": fit(events, GRID, sensitivity=seen, fbp=True, method="guided").image,
                "--resolution 8": fit(events, GRID, resolution=8, **chosen).image,
                "OSEM": osem(events, seen, GRID),
            }
            for name, image in images.items():
                found.setdefault(name, {}).setdefault(count, []).append(readings(image, GRID))
    means = {name: {count: np.mean(each, axis=0) for count, each in own.items()} for name, own in found.items()}
    rows = ([f"{count:,}", name, *(f"{v:.2f}" for v in means[name][count])] for count in counts for name in means)
    table("Contrast kept", ["Events", "Method", *(f"{d} mm" for d in DIAMETERS), "Noise"], rows)
    if figure:
        draw(means, counts, figure)


def draw(means: dict[str, dict[int, Array]], counts: Sequence[int], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.6 * len(counts), 4.2), dpi=90, layout="constrained")
    for axes, count in zip(figure.subplots(1, len(counts), sharey=True), counts, strict=True):
        for (name, own), style in zip(means.items(), ("-oC0", ":oC0", "-sC1", "--^C2", "--xk"), strict=True):
            axes.plot(DIAMETERS, own[count][:-1], style, label=f"{name} (noise {own[count][-1]:.0%})")
        axes.axhline(1, color="0.8", zorder=0)
        axes.set(title=f"{count:,} events", xlabel="diameter (mm)", xticks=DIAMETERS, ylim=(0, 1.2))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False, fontsize=9)
    figure.axes[0].set_ylabel("contrast kept")
    figure.savefig(path)


def with_randoms(events: dict[str, Array], seed: int, seen: Array) -> dict[str, Array]:
    """As many as there are trues, and their delayeds."""
    rng, trues = np.random.default_rng([seed, 1]), len(events["s"])
    unit = rng.uniform(-1, 1, (3, int(2 * trues / seen.mean())))
    extra = {"theta": (unit[0] + 1 - 1 / SMALL.angles) * np.pi / 2, "s": 80 * unit[1], "z": 24 * unit[2]}
    kept = seen[bins_of(extra, SMALL)] > 0
    order = rng.permutation(trues + kept.sum())
    joined = {name: np.r_[events[name], extra[name][kept]][order] for name in events}
    return joined | {"delayed": order >= trues + kept.sum() // 2}


def direct_bodies(method: str) -> dict[str, Callable[[int, int], Result]]:
    """By name: a fit of so many events, from a seed."""
    seen = gaps(SMALL)

    def direct(solids: Sequence[Solid], true: Array, given: Array) -> Callable[[int, int], Result]:
        return lambda n, seed: fit(direct_events(solids, n, seed, true, SMALL), SMALL, sensitivity=given, method=method)

    def randoms(count: int, seed: int) -> Result:
        events = with_randoms(direct_events([TISSUE], count // 2, seed, seen, SMALL), seed, seen)
        return fit(events, SMALL, sensitivity=seen, method=method)

    return {
        "gaps and attenuation": direct([TISSUE], seen * attenuation(SMALL), seen * attenuation(SMALL)),
        "attenuation that is not corrected": direct([TISSUE], seen * attenuation(SMALL), seen),
        "as many randoms as trues": randoms,
        "an organ of 50 times the activity": direct([TISSUE, ORGAN], seen, seen),
    }


def oblique_bodies(folder: Path, method: str) -> dict[str, Callable[[int, int], Result]]:
    """Likewise, from photons that are traced through a ring with gaps."""
    ring, tissue = ring_scanner(110, 96, 16, 6.0, 8), replace(TISSUE, half_axes_mm=(68, 58, 40))
    plain, hot = paint([tissue], 2.0), paint([tissue, ORGAN], 2.0)
    np.savetxt(folder / "ring.txt", np.c_[ring.centres, ring.efficiency], header="x y z efficiency", comments="")
    with NiftiWriter(folder / "mu.nii", None, "1/cm") as writer:
        writer.add(replace(plain.mu_map, values=10 * plain.mu_map.values))

    def traced(body: Body, physics: Physics, mu_map: Path | None) -> Callable[[int, int], Result]:
        def one(count: int, seed: int) -> Result:
            events = BodyScan(body, ring, physics, seed).events(count)
            ends = {
                name: events[name] for name in ("x1", "y1", "z1", "x2", "y2", "z2", "delayed", "tof") if name in events
            }
            given = {"scanner": folder / "ring.txt", "mu_map": mu_map, "tof_fwhm": physics.tof_fwhm_ps}
            return fit(ends, LONG, method=method, **given)

        return one

    return {
        "oblique lines and randoms": traced(plain, Physics(randoms=0.3), folder / "mu.nii"),
        "oblique lines and TOF": traced(plain, Physics(150), folder / "mu.nii"),
        "TOF, and attenuation that is not corrected": traced(plain, Physics(150), None),
        "TOF and that organ": traced(hot, Physics(150), folder / "mu.nii"),
    }


def false_lesions(seeds: int, method: str) -> None:
    """The bodies take turns, and the counts run from 3,000 to a million."""
    volumes, false = Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        bodies = direct_bodies(method) | oblique_bodies(Path(folder), method)
        for seed, count in enumerate(np.geomspace(3e3, 1e6, seeds).astype(int), 1000):
            name = list(bodies)[seed % len(bodies)]
            lesions = bodies[name](int(count), seed).summary["lesions"]
            wrong = [one for one in lesions if not ("organ" in name and ORGAN.holds(*one["centre_mm"], 3))]
            volumes[name] += 1
            false[name] += bool(wrong)
            if wrong:
                print(f"{name}, {count:,} events, seed {seed}: {wrong}", flush=True)
    rows = ([name, str(volumes[name]), str(false[name])] for name in volumes)
    table(f"False lesions of {method}", ["Plain body with", "Volumes", "With a false lesion"], rows)


def bootstrap(seeds: int, method: str) -> None:
    """In one slice through the spheres, the deviations of three bootstraps over those of independent scans."""
    grid, rows = SinogramGrid(48, 48, 80.0, 1, (0.0, 4.0)), []
    solids = [
        replace(solid, half_axes_mm=(*solid.half_axes_mm[:2], 2), centre_mm=(*solid.centre_mm[:2], 2), cylinder=True)
        for solid in (TISSUE, *SPHERES)
    ]
    x, y, z = np.ix_(grid.s, grid.s, grid.z)
    regions = [np.hypot(x, y) + 0 * z < 15, solids[-1].holds(x, y, z)]
    for count, resolution in ((20_000, None), (500_000, None), (20_000, 8)):
        options = {"sensitivity": gaps(grid), "fbp": True, "method": method, "resolution": resolution}
        scans = [direct_events(solids, count, seed, gaps(grid), grid) for seed in range(seeds)]
        results = [fit(scan, grid, **options, bootstrap=20 if k < 3 else None) for k, scan in enumerate(scans)]
        sinograms, images = np.stack([r.sinogram for r in results]), np.stack([r.image for r in results], -1)
        true = [sinograms.var(0, ddof=1).mean(), images.var(-1, ddof=1).mean()]
        true += [images[region].mean(0).var(ddof=1) for region in regions]
        ours = [
            [
                np.square(r.sinogram_sd).mean(),
                np.square(r.image_sd).mean(),
                *(r.image_replicates[region].mean(0).var(ddof=1) for region in regions),
            ]
            for r in results[:3]
        ]
        rows.append(
            [f"{count:,}", str(resolution or "adaptive"), *(f"{v:.2f}" for v in np.sqrt(np.mean(ours, 0) / true))]
        )
    table(
        f"Bootstrap of {method} over the true spread",
        ["Events", "Resolution", "Bins", "Pixels", "Tissue", "Lesion"],
        rows,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("recovery", "false", "bootstrap"))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--method", choices=("rds", "guided"), default="rds")
    parser.add_argument("--figure", type=Path)
    given = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if given.what == "recovery":
            recovery(given.seeds or 2, given.figure)
        elif given.what == "false":
            false_lesions(given.seeds or 200, given.method)
        else:
            bootstrap(given.seeds or 30, given.method)


if __name__ == "__main__":
    main()
