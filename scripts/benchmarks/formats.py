"""Scanner files in: the read stage of a fit, against NumPy decoding the same file and binning it.

Both sides end with one (θ, s) histogram of the prompts, on the same grid, so λ is fixed and no events are
held out. Setting up the scanner is not timed. The formats that have no NumPy side are set against PETLINK's rate.
"""

import io
import json
import struct
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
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
"""The crystals of every format that takes a table."""

Decoder = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From records to the crystal IDs of the prompts."""


@dataclass(frozen=True)
class Format:
    """A piece of records, and how to make a file that repeats it."""

    piece: np.ndarray
    write: Callable[[int], Path]
    """Given the repeats, writes the scan and returns its data file."""
    options: dict
    decode: Decoder | None = None


def measure() -> Figures:
    rates = {}
    for name, make in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            scan = make(Path(folder), np.random.default_rng(0))
            data = scan.write(EVENTS // PIECE)
            ours, counted = _read_stage(scan.options)
            rates[name] = EVENTS / ours
            label = f"{name} events in, at {rates[name] / 1e6:.0f} million a second"
            if scan.decode:
                start = time.perf_counter()
                binned = _numpy(
                    data, data.stat().st_size - EVENTS // PIECE * scan.piece.nbytes, scan.piece, scan.decode
                )
                yield f"× NumPy: {label}", (time.perf_counter() - start) / ours
            else:
                binned = EVENTS - EVENTS // PER_MS
                yield f"× PETLINK's rate: {label}", rates[name] / rates["PETLINK"]
            if abs(counted - binned) > (1e-4 if scan.decode else 0.01) * binned:
                raise RuntimeError(f"{name}: the fit used {counted:,} events of {binned:,}")
            whole = _peak_mb(scan.options)
            scan.write(1)
            yield f"MB at the peak for {EVENTS:.0e} events ({_peak_mb(scan.options):.0f} for {PIECE:.0e})", whole


def _peak_mb(options: dict) -> float:
    scanner = ("--scanner", options["scanner"]) if "scanner" in options else ()
    radius = options.get("radius", RADIUS_MM)
    return fit(*options["events"], *scanner, "--radius", radius, "--slices", 1, *FIXED, repeats=2).peak_mb


def _read_stage(options: dict) -> tuple[float, int]:
    """The least of three times, the first of which may include compiling, and the events used."""
    settings = Settings(
        angles=SHAPE[0], bins=SHAPE[1], slices=1, lam=1.0, aspect=1.0, **{"radius": RADIUS_MM} | options
    )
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


def _repeating(path: Path, piece: np.ndarray, head: bytes = b"", tail: bytes = b"") -> Callable[[int], Path]:
    def write(repeats: int) -> Path:
        with path.open("wb") as file:
            file.writelines([head, *[piece.data] * repeats, tail])
        return path

    return write


def _ring_pairs(rng: np.random.Generator, positions: int, rings: int) -> tuple[np.ndarray, np.ndarray]:
    """(2, events) positions and rings of lines through the middle of a scanner."""
    near = rng.integers(0, positions, PIECE)
    far = near + positions // 2 + np.clip(rng.normal(0, 0.05, PIECE), -0.15, 0.15) * positions
    return np.stack([near, far.astype(int) % positions]), rng.integers(0, rings, (2, PIECE))


def _six_bytes(words: np.ndarray) -> np.ndarray:
    return words.astype("<u8").view("u1").reshape(-1, 8)[:, :6].ravel()


def _siemens_header(folder: Path, system: int) -> Path:
    lines = [
        "!INTERFILE:=",
        f"originating system:={system}",
        "name of data file:=scan.l",
        "data format:=CoincidenceList",
    ]
    (folder / "scan.l.hdr").write_text("\n".join(lines))
    return folder / "scan.l.hdr"


def _petlink(folder: Path, rng: np.random.Generator) -> Format:
    piece = _tagged((_addresses(rng) | 1 << 30).astype("<u4"), 1 << 31)

    def decode(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _crystals(words[words >> 30 == 1] & 0x3FFFFFFF)

    return Format(piece, _repeating(folder / "scan.l", piece), {"events": (_siemens_header(folder, 2008),)}, decode)


def _ptd(folder: Path, rng: np.random.Generator) -> Format:
    import pydicom

    piece, dataset, file = _petlink(folder, rng).piece, pydicom.Dataset(), io.BytesIO()
    dataset.add_new(0x00291010, "OB", (folder / "scan.l.hdr").read_bytes())
    pydicom.dcmwrite(file, dataset, implicit_vr=True, little_endian=True)
    tail = file.getvalue() + struct.pack("<I", file.tell()) + b"LARGE_PET_LM_RAWDATA"
    return Format(piece, _repeating(folder / "scan.ptd", piece, tail=tail), {"events": (folder / "scan.ptd",)})


def _mct(folder: Path, rng: np.random.Generator) -> Format:
    t, view = np.clip(rng.normal(0, 30, 2 * PIECE), -140, 140).astype(np.int64), rng.integers(0, 336, 2 * PIECE)
    real = ((view + t // 2) % 14 > 0) & ((view - (t + 1) // 2) % 14 > 0)
    addresses = rng.integers(0, 13 * 621, PIECE) * 168 * 400 + (view // 2 * 400 + t + 200)[real][:PIECE]
    piece = _tagged((addresses | 1 << 30).astype("<u4"), 1 << 31)
    return Format(piece, _repeating(folder / "scan.l", piece), {"events": (_siemens_header(folder, 1104),)})


def _inveon(folder: Path, rng: np.random.Generator) -> Format:
    position, ring = _ring_pairs(rng, 320, 80)
    first, second = ring * 320 + position
    words = first | second << 19 | 1 << 42
    words[::PER_MS] = 0xA0 << 36
    piece = _six_bytes(words)
    return Format(piece, _repeating(folder / "scan.lst", piece), {"events": (folder / "scan.lst",), "radius": 50.0})


def _rdf9(folder: Path, rng: np.random.Generator) -> Format:
    position, ring = _ring_pairs(rng, 448, 45)
    low, high = ring | position << 6
    words = 0b101 | rng.integers(-99, 100, PIECE) % 512 << 7 | high << 16 | low << 32
    words[::PER_MS] = 1 | np.arange(PIECE // PER_MS) << 16
    piece, path = _six_bytes(words), folder / "LIST0000.BLF"
    sizes = {"radialCrystalsPerBlock": 4, "radialBlocksPerModule": 4, "radialModulesPerSystem": 28}
    sizes |= {"axialCrystalsPerBlock": 9, "axialBlocksPerModule": 5, "axialModulesPerSystem": 1}
    sizes |= {"effectiveRingDiameter": 640, "detectorAxialSize": 250, "transaxial_crystal_0_offset": -5}

    def write(repeats: int) -> Path:
        with h5py.File(path, "w") as file:
            file["ListData/listData"] = np.tile(piece, repeats)
            file["HeaderData/AcqParameters/EDCATParameters/coincTimingPrecision"] = 0.013
            for key, value in sizes.items():
                file[f"HeaderData/SystemGeometry/{key}"] = value
        return path

    return Format(piece, write, {"events": (path,)})


def _safir(folder: Path, rng: np.random.Generator) -> Format:
    np.savetxt(folder / "map.txt", np.column_stack([*np.divmod(np.arange(len(CENTRES)), mmr.POSITIONS), CENTRES]), "%g")
    (ring_a, ring_b), (a, b) = np.divmod(_crystals(_addresses(rng)), mmr.POSITIONS)
    piece = _tagged((ring_a | ring_b << 8 | a << 16 | b << 32).astype("<u8"), 1 << 63)

    def decode(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        words = words[words >> 62 == 0].view(np.int64)
        first = (words & 0xFF) * mmr.POSITIONS + (words >> 16 & 0xFFFF)
        return first, (words >> 8 & 0xFF) * mmr.POSITIONS + (words >> 32 & 0xFFFF)

    write = _repeating(folder / "scan.safir", piece, b"SAFIR CListModeData".ljust(32, b"\0"))
    return Format(piece, write, {"events": (folder / "scan.safir",), "scanner": folder / "map.txt"}, decode)


def _castor(folder: Path, rng: np.random.Generator) -> Format:
    np.hstack([CENTRES, CENTRES]).astype("<f4").tofile(folder / "mMR.lut")
    header = ["Data filename: scan.cdf", f"Number of events: {EVENTS}", "Data mode: list-mode", "Scanner name: mMR"]
    (folder / "scan.cdh").write_text("\n".join(header))
    piece = np.column_stack([np.arange(PIECE) // PER_MS, *_crystals(_addresses(rng))]).astype("<u4")
    write = _repeating(folder / "scan.cdf", piece)
    return Format(piece, write, {"events": (folder / "scan.cdh",)}, lambda words: (words[1::3], words[2::3]))


def _yrt(folder: Path, rng: np.random.Generator) -> Format:
    tof = rng.normal(0, 300, PIECE).astype("<f4").view("<u4")
    piece = np.column_stack([_castor(folder, rng).piece, tof])
    scanner = {"detCoord": "mMR.lut", "detsPerRing": mmr.POSITIONS, "numRings": mmr.RINGS, "numDOI": 1}
    (folder / "mMR.json").write_text(json.dumps(scanner))
    options = {"events": (folder / "scan.lmDat",), "scanner": folder / "mMR.json"}
    return Format(piece, _repeating(folder / "scan.lmDat", piece), options)


FORMATS = {"PETLINK": _petlink, "SAFIR": _safir, "CASToR": _castor}
FORMATS |= {".ptd": _ptd, "mCT with TOF": _mct, "RDF9 with TOF": _rdf9, "YRT-PET with TOF": _yrt, "Inveon": _inveon}
