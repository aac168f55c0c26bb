"""A forward and a back projection of 1e7 mMR events, against the C library of parallelproj that comes with STIR.

Both take the same image. parallelproj follows each event, so it is timed on a tenth of them. We project cells, into
which the events are counted once; that count is timed apart.
"""

import ctypes
import time

import numpy as np
from benchmarks import mmr_scan, stir
from benchmarks.tools import Figures, least_seconds

from rdsrebin._backends.choice import choose_backend
from rdsrebin._events import FWHM_PER_SIGMA, MM_PER_PS
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pet.scanners import mmr
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._pipeline.steps.oblique import oblique_scan
from rdsrebin._rebin.oblique.sizing import FINE
from rdsrebin._settings import from_keywords, make_settings

EVENTS, TIMED = 10_000_000, 1_000_000
FWHM_PS = 250.0
SIGMA_MM = FWHM_PS / FWHM_PER_SIGMA * MM_PER_PS


def measure() -> Figures:
    home = stir.home()
    if not home or not (path := home / "lib/libparallelproj_c.so").exists():
        print("  skipped: install STIR and set STIR_BIN")
        return
    library = ctypes.CDLL(str(path))
    ids, along = (np.concatenate(part, axis=-1) for part in zip(*mmr_scan.coincidences(EVENTS), strict=True))
    along = along + np.random.default_rng(1).normal(0, SIGMA_MM, EVENTS).astype(np.float32)
    events = {"det1": ids[0], "det2": ids[1], "tof": along / np.float32(MM_PER_PS)}
    ends = mmr.scanner().centres[ids[:, :TIMED]]
    for tof in ("off", "auto"):
        grid, counting, ours = _ours({"events": events, "scanner": "mmr", "tof": tof, "tof_fwhm": FWHM_PS})
        theirs = _theirs(library, grid, ends, along[:TIMED] if tof == "auto" else None) * EVENTS / TIMED
        what = f"{'with' if tof == 'auto' else 'without'} TOF, {' × '.join(map(str, grid.shape))} voxels"
        yield f"× faster {what} ({ours:.2f} s against {theirs:.0f} s; {counting:.1f} s once to count)", theirs / ours


def _ours(options: dict) -> tuple[ImageGrid, float, float]:
    """The image that `em-tv` would use, the seconds to count the events and model the cells, and those of a pass."""
    settings, monitor, backend = make_settings(from_keywords(options)), Monitor(), choose_backend()
    inputs = load_inputs(settings, monitor)
    scan = oblique_scan(backend, settings, inputs, Stream(inputs.source, None, monitor), monitor)
    assert scan and not monitor.warnings
    lors, start = scan.lors(EVENTS, None, FINE), time.perf_counter()
    projectors = [subset.projector(backend) for subset in scan.projections([0], lors).subsets]
    counting, image = time.perf_counter() - start, np.ones(lors.image.shape, np.float32)
    return lors.image, counting, least_seconds(lambda: [own.adjoint(own.forward(image)) for own in projectors], 3)


def _theirs(library: ctypes.CDLL, grid: ImageGrid, ends: np.ndarray, along: np.ndarray | None) -> float:
    voxel = np.float32([grid.pixel_mm, grid.pixel_mm, grid.thickness_mm])
    shape = np.int32([grid.size, grid.size, grid.slices])
    origin, image, values = np.float32(voxel * (1 - shape) / 2), np.ones(shape, np.float32), np.ones(TIMED, np.float32)
    arrays = [*map(np.ascontiguousarray, ends), image, origin, voxel, values]
    arguments = [*(array.ctypes for array in arrays), ctypes.c_longlong(TIMED), shape.ctypes]
    if along is not None:
        kernel = np.float32([SIGMA_MM]), np.float32([0]), np.rint(along / SIGMA_MM).astype(np.int16)
        arguments += [ctypes.c_float(SIGMA_MM), kernel[0].ctypes, kernel[1].ctypes, ctypes.c_float(3), kernel[2].ctypes]
        arguments += [ctypes.c_ubyte(0)] * 2
    names = [f"joseph3d_{way}{'_tof_lm' * (along is not None)}" for way in ("fwd", "back")]
    return least_seconds(lambda: [getattr(library, name)(*arguments) for name in names], 1)
