"""PET: each method's sinogram, FBP and TV image, for phantoms in the four-block scanner and for a measured scan."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from paper.run import Run, decibels, powers
from rdsrebin import InputError, rebin
from rdsrebin._cli.app import run as command
from rdsrebin._io.maps.phantom import read_phantom
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.simulation.detectors import FourBlocks
from rdsrebin._pet.simulation.phantoms import PHANTOMS, Phantom
from rdsrebin._pet.simulation.scans import acquire_whole, true_image, true_sinogram
from rdsrebin._types import Array

_METHODS = ("histogram", "kde", "rds")
_VIEWS = ("sinogram", "FBP", "TV")
_SCANNER = FourBlocks()


def gaussians(run: Run) -> None:
    phantom, counts = PHANTOMS["gaussians"](_SCANNER.fov_radius_mm), run.sizes.counts
    _simulated(run, phantom)
    errors = []
    for count in counts:
        options, (truth, *_) = _acquisition(run, phantom, count)
        errors.append([_relative(rebin(**options, method=method).sinogram, truth) for method in _METHODS])
    rows = [[method, *row] for method, row in zip(_METHODS, np.transpose(errors), strict=True)]
    run.table("Relative squared error of the sinogram (dB): gaussians", ["Events", *powers(counts)], rows)


def derenzo(run: Run) -> None:
    _simulated(run, PHANTOMS["derenzo"](_SCANNER.fov_radius_mm))


def brain(run: Run) -> None:
    _simulated(run, read_phantom(run.files["brain"], _SCANNER.fov_radius_mm))


def measured_scan(run: Run) -> None:
    """There is no truth, so the sinograms are scored on held-out events."""
    options = {name: run.files[name] for name in ("sensitivity", "config") if run.files[name]} | {"slices": 1}
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--{name}={value}" for name, value in (options | {"out": folder}).items()]
        methods = f"--methods={','.join(_METHODS)},smoothing"
        if command(["compare", str(run.files["scan"]), *flags, methods, "--no-report", "--quiet"]):
            raise InputError(f"{run.files['scan']} could not be scored.")
        scores = json.loads(Path(folder, "compare.json").read_text("utf-8"))
    keys = ("method", "likelihood_lost", "likelihood_lost_se", "excess_error_percent", "excess_error_percent_se")
    run.table(
        f"Behind the best method on {scores['events']['held_out']:,} held-out events: {run.files['scan'].name}",
        ["Method", "Log-likelihood", "±", "Squared error (%)", "±"],
        [[row[key] for key in keys] for row in scores["methods"]],
        ".4g",
    )
    _draw(run, {method: _views(events=run.files["scan"], method=method, **options) for method in _METHODS}, "rds")


def _simulated(run: Run, phantom: Phantom) -> None:
    options, truths = _acquisition(run, phantom, run.sizes.most_samples)
    views = {method: _views(**options, method=method) for method in _METHODS}
    rows = [[method, *map(_relative, views[method], truths)] for method in _METHODS]
    run.table(f"Relative squared error (dB): {run.name}, {run.sizes.most_samples:,} events", ["Method", *_VIEWS], rows)
    _draw(run, {"truth": truths, **views}, "truth")


def _acquisition(run: Run, phantom: Phantom, count: int) -> tuple[dict[str, Any], list[Array]]:
    """The arguments of `rebin`, and the truth of each view."""
    grid = SinogramGrid(run.sizes.sinogram_bins, run.sizes.sinogram_bins, _SCANNER.fov_radius_mm)
    events, sensitivity = acquire_whole(phantom, _SCANNER, count, run.rng), _SCANNER.map(grid).values
    sinogram = true_sinogram(phantom, grid, sensitivity, count)
    image = true_image(phantom, grid, sinogram.sum()).values[..., 0]
    return {"events": events, "sensitivity": sensitivity, "radius": grid.radius_mm}, [sinogram, image, image]


def _views(**options: Any) -> list[Array]:
    fbp, tv = (rebin(**options, recon=recon) for recon in ("fbp", "tv"))
    assert fbp.image is not None and tv.image is not None
    return [fbp.sinogram, fbp.image[..., 0], tv.image[..., 0]]


def _relative(estimate: Array, truth: Array) -> float:
    return decibels(estimate, truth) - decibels(0, truth)


def _draw(run: Run, views: dict[str, list[Array]], reference: str) -> None:
    """A row for each view, on the colour scale of `reference`."""
    axes = run.panels(len(_VIEWS), len(views), (2.8, 2.9))
    for row, view in enumerate(_VIEWS):
        top = 1.1 * np.percentile(views[reference][row and -1], 99.8)
        for panel, (name, pictures) in zip(axes[row], views.items(), strict=True):
            panel.imshow(
                pictures[row].T[::-1] if row else pictures[row], "gray_r" if row else "magma", vmin=0, vmax=top
            )
            panel.set(
                title=f"{name}: {'image' if row and name == 'truth' else view}", xticks=[], yticks=[], aspect="auto"
            )
