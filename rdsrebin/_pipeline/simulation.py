"""A simulated acquisition as a folder of files."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rdsrebin._backends.choice import choose_backend
from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io.containers.nifti import NiftiWriter
from rdsrebin._io.event_writer import write_events
from rdsrebin._io.files import replacing
from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._io.maps.phantom import aligned, read_phantom
from rdsrebin._io.maps.sensitivity import write_sensitivity
from rdsrebin._io.memory import require_memory
from rdsrebin._io.scanners import load_scanner
from rdsrebin._io.scanners.loading import built_in
from rdsrebin._io.scanners.presets import PRESETS
from rdsrebin._monitor import Monitor
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._pet.simulation.bodies import BODIES, Body
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import DETECTORS, RINGS, CrystalDetector, ring_scanner
from rdsrebin._pet.simulation.phantoms import PHANTOMS, Phantom
from rdsrebin._pet.simulation.scans import Detector, acquire, true_image, true_sinogram
from rdsrebin._wording import dimensions

EVENTS, SENSITIVITY, TRUTH, IMAGE = "events.h5", "sens.npy", "truth.npy", "phantom.nii.gz"
MU_MAP, CRYSTALS = "mu.nii.gz", "crystals.txt"
_WINDOW = EnergyWindow(435.0, 650.0, 12.0)


@dataclass(frozen=True)
class Simulation:
    phantom: str | Path
    scanner: str | Path | None
    count: int
    out: Path
    duration_s: float | None = None
    angles: int | None = None
    bins: int | None = None
    slices: int | None = None
    mu_map: str | Path | None = None
    """A file, or "none". None leaves a body its own."""
    tof_fwhm_ps: float | None = None
    randoms: float = 0.0
    scatter: bool = False
    energy_window_kev: tuple[float, float] | None = None
    energy_resolution: float | None = None
    seed: int = 0
    threads: int | None = None
    overwrite: bool = False


def simulate(request: Simulation, monitor: Monitor) -> None:
    """Write all the files of a scan, or none."""
    scanner_name = request.scanner or _usual_scanner(request.phantom)
    detector = _detector(scanner_name, monitor)
    scanner = detector.scanner if isinstance(detector, CrystalDetector) else None
    grid = _grid(request, detector)
    phantom = _phantom(request.phantom, grid.radius_mm, monitor)
    physics, scan = _physics(request, scanner), None
    if isinstance(phantom, Body):
        if scanner is None or grid.z_range_mm is None:
            raise InputError(
                f"{request.phantom} is a volume, and the scanner {scanner_name} has one plane. "
                f"Give --scanner {', '.join(RINGS)}, mmr, or a file with several rings."
            )
        body = _with_mu_map(phantom, request, monitor)
        scan = BodyScan(body, scanner, physics, request.seed, choose_backend(request.threads))
        chunks = scan.chunks(request.count, request.duration_s)
    elif request.scatter or request.randoms or request.mu_map not in (None, "none"):
        raise InputError(
            f"--mu-map, --randoms and --scatter need a body, and {request.phantom} is flat. "
            f"Give --phantom {', '.join(BODIES)}, or a NIfTI volume."
        )
    else:
        rng = np.random.default_rng(request.seed)
        chunks = acquire(phantom, detector, request.count, rng, request.duration_s, physics.tof_fwhm_ps)

    mu_map, own_ring = scan.body.mu_map if scan else None, _name(scanner_name) in RINGS
    names = [EVENTS, SENSITIVITY, TRUTH, IMAGE, *[MU_MAP] * bool(mu_map), *[CRYSTALS] * own_ring]
    with ExitStack() as stack:
        files = {name: stack.enter_context(replacing(request.out / name, request.overwrite)) for name in names}
        write_events(files[EVENTS], _reported(chunks, request.count, monitor), _facts(request, grid, physics))
        sensitivity = detector.map(grid)
        write_sensitivity(files[SENSITIVITY], sensitivity)
        if isinstance(phantom, Body):
            assert scan
            sinogram, image = scan.true_sinogram(grid), scan.true_image(grid)
        else:
            sinogram = true_sinogram(phantom, grid, sensitivity.values, request.count)
            image = true_image(phantom, grid, sinogram.sum())
        np.save(files[TRUTH], sinogram.astype(np.float32))
        _write_volume(files[IMAGE], image, "counts/mm^3" if scan else "counts/mm^2")
        if mu_map:
            _write_volume(files[MU_MAP], Volume(10 * mu_map.values, mu_map.affine), "1/cm")
        if own_ring and scanner:
            table = np.c_[scanner.centres, scanner.efficiency]
            np.savetxt(files[CRYSTALS], table, "%.3f", header="x y z efficiency", comments="")

    words: list[object] = ["--sensitivity", request.out / SENSITIVITY]
    if scanner:
        words = ["--scanner", request.out / CRYSTALS if own_ring else scanner_name]
        words += ["--angles", grid.angles, "--bins", grid.bins, *["--slices", grid.slices] * bool(request.slices)]
    words += ["--mu-map", request.out / MU_MAP] * bool(mu_map) + ["--scatter", "auto"] * request.scatter
    monitor.notice(f"Wrote {request.count:,} events to {request.out}, with {', '.join(names[1:])}. To fit them:")
    monitor.notice(shlex.join(map(str, ("rdsrebin", "fit", request.out / EVENTS, *words, "--fbp"))))


def _reported(chunks: Iterator[Chunk], prompts: int, monitor: Monitor) -> Iterator[Chunk]:
    done = 0
    for chunk in chunks:
        yield chunk
        done += length_of(chunk) - int(np.sum(chunk.get("delayed", 0)))
        monitor.progress("simulating events", done, prompts)


def _write_volume(path: Path, volume: Volume, units: str) -> None:
    with NiftiWriter(path, None, units) as writer:
        writer.add(volume)


def _facts(request: Simulation, grid: SinogramGrid, physics: Physics) -> SourceFacts:
    facts = SourceFacts("simulation", (), (), rows=request.count, radius_mm=grid.radius_mm)
    if window := physics.window:
        facts = replace(facts, energy_window_kev=(window.low_kev, window.high_kev), energy_resolution=window.resolution)
    return replace(facts, tof_fwhm_ps=physics.tof_fwhm_ps)


def _name(text: str | Path) -> str:
    return str(text).lower().replace("_", "-")


def _usual_scanner(phantom: str | Path) -> str:
    return BODIES[_name(phantom)].scanner if _name(phantom) in BODIES else "ring"


def _grid(request: Simulation, detector: Detector) -> SinogramGrid:
    grid = detector.default_grid()
    if (request.slices or 1) > 1 and grid.z_range_mm is None:
        raise InputError("--slices needs a scanner of several rings. Leave it out, or give another --scanner.")
    grid = grid.resized((request.slices or grid.slices, request.angles or grid.angles, request.bins or grid.bins))
    size = 100 * (grid.slices * grid.angles + grid.bins) * grid.bins
    require_memory(size, f"A grid of {dimensions(grid.shape)} bins", "Lower --angles or --bins.")
    return grid


def _physics(request: Simulation, scanner: Scanner | None) -> Physics:
    window = None
    if request.scatter:
        limits = request.energy_window_kev or (scanner and scanner.energy_window_kev)
        resolutions = (request.energy_resolution, scanner and scanner.energy_resolution, _WINDOW.resolution)
        resolution = next(value for value in resolutions if isinstance(value, float | int))
        window = EnergyWindow(*(limits or (_WINDOW.low_kev, _WINDOW.high_kev)), resolution)
    elif request.energy_window_kev or request.energy_resolution is not None:
        raise InputError("--energy-window and --energy-resolution act on scattered photons. Add --scatter.")
    return Physics(request.tof_fwhm_ps, window, request.randoms)


def _with_mu_map(body: Body, request: Simulation, monitor: Monitor) -> Body:
    if request.mu_map == "none":
        body = replace(body, mu_map=None)
    elif request.mu_map:
        path = Path(request.mu_map)
        body = replace(body, mu_map=aligned(path, read_mu_map(path, None, monitor)[0]))
    if request.scatter and body.mu_map is None:
        raise InputError("--scatter needs matter to scatter in. Give a --mu-map, or a body that has one.")
    return body


def _detector(choice: str | Path, monitor: Monitor) -> Detector:
    if _name(choice) in DETECTORS:
        return DETECTORS[_name(choice)]
    if _name(choice) in RINGS:
        return CrystalDetector(ring_scanner(*RINGS[_name(choice)]))
    if isinstance(choice, str) and not (built_in(choice) or Path(choice).exists()):
        names = ", ".join((*DETECTORS, *PRESETS, *RINGS))
        raise InputError(f"No scanner is called '{choice}'. Give {names}, or a scanner file.")
    scanner = load_scanner(choice, monitor)
    if scanner.measured or scanner.layers > 1:
        cause = "a measured normalisation" if scanner.measured else "several layers of crystals"
        raise InputError(f"{choice} has {cause}, which cannot be simulated. Give the geometry of a single layer.")
    return CrystalDetector(scanner)


def _phantom(choice: str | Path, radius_mm: float, monitor: Monitor) -> Phantom | Body:
    if _name(choice) in PHANTOMS:
        return PHANTOMS[_name(choice)](radius_mm)
    if anatomy := BODIES.get(_name(choice)):
        if (scale := anatomy.scale_within(radius_mm)) < 1:
            monitor.notice(f"Shrinking the phantom to {scale:.0%} of its size, to fit the field of view.")
        return anatomy.body(scale)
    if isinstance(choice, str) and not Path(choice).exists():
        raise InputError(f"No phantom is called '{choice}'. Give {', '.join((*PHANTOMS, *BODIES))}, or an image file.")
    image = read_phantom(Path(choice), radius_mm)
    if image.reach_mm > radius_mm:
        raise InputError(
            f"{choice} has activity {image.reach_mm:.4g} mm from the axis, beyond the scanner's field of view of "
            f"{radius_mm:g} mm. Crop it, change its affine, or save it as .npy to have it scaled."
        )
    return image
