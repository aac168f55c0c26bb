"""Scanner files in: the read stage of a fit, against NumPy decoding the same file and binning it.

Both sides end with one (θ, s) histogram of the prompts, on the same grid, so λ is fixed and no events are
held out. Setting up the scanner is not timed.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from benchmarks.tools import FIXED, Figures, fit

from rdsrebin._monitor import Monitor
from rdsrebin._pet.scanners import mmr
from rdsrebin._pipeline.steps.fit import fit_study
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import Settings

EVENTS = 20_000_000
PIECE = 2_000_000
"""The file repeats a piece this long. NumPy takes it a piece at a time, which is its faster way."""
SHAPE, RADIUS_MM = (252, 283), 295.0
PER_MS = 500
CENTRES = mmr.scanner().centres
"""All three files are from the mMR's crystals."""

Decoder = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From records to the crystal IDs of the prompts."""


def measure() -> Figures:
    for name, write in {"PETLINK": _petlink, "SAFIR": _safir, "CASToR": _castor}.items():
        with tempfile.TemporaryDirectory() as folder:
            data, offset, piece, decode, options = write(Path(folder), np.random.default_rng(0))
            with data.open("ab") as file:
                for _ in range(EVENTS // PIECE):
                    file.write(piece.data)
            ours, counted = _read_stage(options)
            start = time.perf_counter()
            binned = _numpy(data, offset, piece, decode)
            theirs = time.perf_counter() - start
            if abs(counted - binned) > 1e-4 * binned:
                raise RuntimeError(f"{name}: the fit used {counted:,} events and NumPy {binned:,}")
            yield f"× NumPy: {name} events in, at {EVENTS / ours / 1e6:.0f} million a second", theirs / ours
            whole = _peak_mb(options)
            os.truncate(data, offset + piece.nbytes)
            yield f"MB at the peak for {EVENTS:.0e} events ({_peak_mb(options):.0f} for {PIECE:.0e})", whole


def _peak_mb(options: dict) -> float:
    scanner = ("--scanner", options["scanner"]) if "scanner" in options else ()
    return fit(*options["events"], *scanner, "--radius", RADIUS_MM, "--slices", 1, *FIXED, repeats=2).peak_mb


def _read_stage(options: dict) -> tuple[float, int]:
    """The least of three times, the first of which may include compiling, and the events used."""
    settings = Settings(radius=RADIUS_MM, angles=SHAPE[0], bins=SHAPE[1], slices=1, lam=1.0, aspect=1.0, **options)
    inputs, monitors = load_inputs(settings, Monitor()), [Monitor() for _ in range(3)]
    used = [fit_study(settings, inputs, monitor)[0].events_used for monitor in monitors]
    return min(monitor.seconds["read"] for monitor in monitors), used[0]


def _numpy(data: Path, offset: int, piece: np.ndarray, decode: Decoder) -> int:
    counts, (x, y) = np.zeros(SHAPE), CENTRES.T[:2].copy()
    for start in range(offset, data.stat().st_size, piece.nbytes):
        first, second = decode(np.fromfile(data, piece.dtype, piece.size, offset=start))
        x1, y1 = x[first], y[first]
        theta = np.arctan2(x1 - x[second], y[second] - y1) % np.float32(np.pi)
        s = x1 * np.cos(theta) + y1 * np.sin(theta)
        counts += np.histogram2d(theta, s, SHAPE, [[0, 3.1416], [-RADIUS_MM, RADIUS_MM]])[0]
    return int(counts.sum())


def _addresses(rng: np.random.Generator) -> np.ndarray:
    """PETLINK addresses of lines between real crystals, through a head-sized source."""
    t = np.clip(rng.normal(172, 30, 2 * PIECE), 0, 343).astype(np.int64)
    bins = rng.integers(0, mmr.VIEWS, 2 * PIECE) * mmr.TANGENTIAL_BINS + t
    bins = bins[(mmr.bin_positions() % mmr.BLOCK_POSITIONS > 0).all(axis=0)[bins]][:PIECE]
    return rng.integers(0, 4084, PIECE) * mmr.VIEWS * mmr.TANGENTIAL_BINS + bins


def _crystals(addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sinogram, place = np.divmod(addresses, mmr.VIEWS * mmr.TANGENTIAL_BINS)
    rings, positions = mmr.sinogram_rings() * mmr.POSITIONS, mmr.bin_positions()
    return rings[0][sinogram] + positions[0][place], rings[1][sinogram] + positions[1][place]


def _tagged(words: np.ndarray, tag: int) -> np.ndarray:
    words[::PER_MS] = np.arange(len(words[::PER_MS]), dtype=words.dtype) | words.dtype.type(tag)
    return words


def _petlink(folder: Path, rng: np.random.Generator) -> tuple:
    header = ["!INTERFILE:=", "originating system:=2008", "name of data file:=scan.l", "data format:=CoincidenceList"]
    (folder / "scan.l.hdr").write_text("\n".join(header))
    piece = _tagged((_addresses(rng) | 1 << 30).astype("<u4"), 1 << 31)

    def decode(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _crystals(words[words >> 30 == 1] & 0x3FFFFFFF)

    return folder / "scan.l", 0, piece, decode, {"events": (folder / "scan.l.hdr",)}


def _safir(folder: Path, rng: np.random.Generator) -> tuple:
    np.savetxt(folder / "map.txt", np.column_stack([*np.divmod(np.arange(len(CENTRES)), mmr.POSITIONS), CENTRES]), "%g")
    (folder / "scan.safir").write_bytes(b"SAFIR CListModeData".ljust(32, b"\0"))
    (ring_a, ring_b), (a, b) = np.divmod(_crystals(_addresses(rng)), mmr.POSITIONS)
    piece = _tagged((ring_a | ring_b << 8 | a << 16 | b << 32).astype("<u8"), 1 << 63)

    def decode(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        words = words[words >> 62 == 0].view(np.int64)
        first = (words & 0xFF) * mmr.POSITIONS + (words >> 16 & 0xFFFF)
        return first, (words >> 8 & 0xFF) * mmr.POSITIONS + (words >> 32 & 0xFFFF)

    return folder / "scan.safir", 32, piece, decode, {"events": (folder / "scan.safir",), "scanner": folder / "map.txt"}


def _castor(folder: Path, rng: np.random.Generator) -> tuple:
    np.hstack([CENTRES, CENTRES]).astype("<f4").tofile(folder / "mMR.lut")
    header = ["Data filename: scan.cdf", f"Number of events: {EVENTS}", "Data mode: list-mode", "Scanner name: mMR"]
    (folder / "scan.cdh").write_text("\n".join(header))
    piece = np.column_stack([np.arange(PIECE) // PER_MS, *_crystals(_addresses(rng))]).astype("<u4")
    return folder / "scan.cdf", 0, piece, lambda words: (words[1::3], words[2::3]), {"events": (folder / "scan.cdh",)}
