"""Freshly drawn coincidences of a head-sized body in the Siemens mMR, as crystal IDs or as its PETLINK list."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rdsrebin._pet.scanners import mmr

BALLS = np.array([[0, -10, 0, 120, 0.85], [40, 20, 30, 25, 0.06], [-50, 0, -40, 40, 0.08], [10, -60, 70, 10, 0.01]])
"""x, y, z, radius, and the share of the decays."""
_PIECE = 1 << 16
_HEADER = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
%SMS-MI version number:=3.4
!data offset in bytes:=0
name of data file:={name}
!type of data:=PET
PET data type:=Emission
data format:=CoincidenceList
number of rings:=64
%LM event and tag words format (bits):=32
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
"""


def coincidences(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pieces of (2, n) crystal IDs, and where each emission lay from the mid-point towards the second, in mm."""
    rng, radius = np.random.default_rng(0), np.float32(mmr.RADIUS_MM)
    while count > 0:
        ball = BALLS.astype(np.float32)[rng.choice(len(BALLS), _PIECE, p=BALLS[:, 4])].T
        inside = rng.standard_normal((5, _PIECE), np.float32)  # three axes of a sphere in five fill a ball evenly
        x, y, z = ball[:3] + ball[3] * inside[:3] / np.linalg.norm(inside, axis=0)
        turn, rise = (rng.random((2, _PIECE), np.float32) - 0.5) * np.float32([[2 * np.pi], [0.8]])
        cos, sin, secant = np.cos(turn), np.sin(turn), 1 / np.sqrt(1 - rise**2)
        along = x * cos + y * sin
        flights = np.sqrt(radius**2 - x**2 - y**2 + along**2) * np.float32([[-1], [1]]) - along
        ring = np.floor((z + flights * rise * secant) / mmr.RING_PITCH_MM + mmr.RINGS / 2).astype(np.int32)
        angle = np.arctan2(x + flights * cos, -y - flights * sin)
        position = np.rint(angle * (mmr.POSITIONS / 2 / np.pi)).astype(np.int32) % mmr.POSITIONS
        seen = ((ring >= 0) & (ring < mmr.RINGS) & (position % mmr.BLOCK_POSITIONS > 0)).all(axis=0)
        kept = np.flatnonzero(seen & (abs(ring[0] - ring[1]) <= mmr.MAX_RING_DIFFERENCE))[:count]
        count -= len(kept)
        yield (ring * mmr.POSITIONS + position)[:, kept], (along * secant)[kept]


def write_list(folder: Path, count: int) -> Path:
    """The header of a list of so many prompts."""
    bins, sinograms = np.full((mmr.POSITIONS,) * 2, -1), np.full((mmr.RINGS,) * 2, -1)
    for table, pairs in ((bins, mmr.bin_positions()), (sinograms, mmr.sinogram_rings())):
        table[tuple(pairs)] = np.arange(pairs.shape[1])
    with (folder / "scan.l").open("wb") as file:
        np.array([1 << 31], "<u4").tofile(file)  # a time tag
        for ids, _ in coincidences(count):
            ring, position = np.divmod(ids, mmr.POSITIONS)
            ring, position = (np.where(bins[tuple(position)] < 0, own[::-1], own) for own in (ring, position))
            address = sinograms[tuple(ring)] * (mmr.VIEWS * mmr.TANGENTIAL_BINS) + bins[tuple(position)]
            (address | 1 << 30).astype("<u4").tofile(file)
    (folder / "scan.l.hdr").write_text(_HEADER.format(name="scan.l"))
    return folder / "scan.l.hdr"
