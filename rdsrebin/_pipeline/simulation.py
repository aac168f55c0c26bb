"""A simulated acquisition as a folder of files."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk
from rdsrebin._io.containers.nifti import NiftiWriter
from rdsrebin._io.event_writer import write_events
from rdsrebin._io.files import replacing
from rdsrebin._io.maps.phantom import read_phantom
from rdsrebin._io.maps.sensitivity import write_sensitivity
from rdsrebin._io.memory import require_memory
from rdsrebin._io.scanners import load_scanner
from rdsrebin._io.scanners.loading import built_in
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._pet.simulation.detectors import DETECTORS, CrystalDetector, Detector
from rdsrebin._pet.simulation.phantoms import PHANTOMS, Phantom
from rdsrebin._pet.simulation.scans import acquire, true_image, true_sinogram
from rdsrebin._wording import dimensions

FILES = ("events.h5", "sens.npy", "truth.npy", "phantom.nii.gz")


@dataclass(frozen=True)
class Simulation:
    phantom: str | Path
    scanner: str | Path
    count: int
    duration_s: float | None
    angles: int | None
    bins: int | None
    seed: int
    out: Path
    overwrite: bool


def simulate(request: Simulation, monitor: Monitor) -> None:
    """Write all of `FILES`, or none."""
    detector = _detector(request.scanner, monitor)
    grid = detector.default_grid()
    grid = replace(grid, angles=request.angles or grid.angles, bins=request.bins or grid.bins)
    size = 100 * (grid.slices * grid.angles + grid.bins) * grid.bins
    require_memory(size, f"A grid of {dimensions(grid.shape)} bins", "Lower --angles or --bins.")
    phantom, rng = _phantom(request.phantom, grid.radius_mm), np.random.default_rng(request.seed)

    def chunks() -> Iterator[Chunk]:
        done = 0
        for chunk in acquire(phantom, detector, request.count, rng, request.duration_s):
            yield chunk
            done += len(chunk["x1"])
            monitor.progress("simulating events", done, request.count)

    with ExitStack() as stack:
        events, sens, truth, image = (
            stack.enter_context(replacing(request.out / name, request.overwrite)) for name in FILES
        )
        write_events(events, chunks(), SourceFacts("simulation", (), (), rows=request.count, radius_mm=grid.radius_mm))
        sensitivity = detector.map(grid)
        write_sensitivity(sens, sensitivity)
        sinogram = true_sinogram(phantom, grid, sensitivity.values, request.count)
        np.save(truth, sinogram.astype(np.float32))
        with NiftiWriter(image, None, "counts/mm^2") as writer:
            writer.add(true_image(phantom, grid, sinogram.sum()))

    words: list[object] = ["--sensitivity", request.out / "sens.npy"]
    if isinstance(detector, CrystalDetector):
        words = ["--scanner", request.scanner, "--angles", grid.angles, "--bins", grid.bins]
    monitor.notice(f"Wrote {request.count:,} events to {request.out}, with {', '.join(FILES[1:])}. To fit them:")
    monitor.notice(shlex.join(map(str, ("rdsrebin", "fit", request.out / "events.h5", *words, "--fbp"))))


def _name(text: str | Path) -> str:
    return str(text).lower().replace("_", "-")


def _detector(choice: str | Path, monitor: Monitor) -> Detector:
    if _name(choice) in DETECTORS:
        return DETECTORS[_name(choice)]
    if isinstance(choice, str) and not (built_in(choice) or Path(choice).exists()):
        raise InputError(f"No scanner is called '{choice}'. Give {', '.join(DETECTORS)}, mmr, or a scanner file.")
    scanner = load_scanner(choice, monitor)
    if scanner.measured or scanner.layers > 1:
        cause = "a measured normalisation" if scanner.measured else "several layers of crystals"
        raise InputError(f"{choice} has {cause}, which cannot be simulated. Give the geometry of a single layer.")
    return CrystalDetector(scanner)


def _phantom(choice: str | Path, radius_mm: float) -> Phantom:
    if _name(choice) in PHANTOMS:
        return PHANTOMS[_name(choice)](radius_mm)
    if isinstance(choice, str) and not Path(choice).exists():
        raise InputError(f"No phantom is called '{choice}'. Give {', '.join(PHANTOMS)}, or an image file.")
    image = read_phantom(Path(choice), radius_mm)
    if image.reach_mm > radius_mm:
        raise InputError(
            f"{choice} has activity {image.reach_mm:.4g} mm from the axis, beyond the scanner's field of view of "
            f"{radius_mm:g} mm. Crop it, change its affine, or save it as .npy to have it scaled."
        )
    return image
