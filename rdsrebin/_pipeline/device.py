"""The back end for a command, from its settings and the size of its job."""

import math

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import Job, choose_backend
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._settings import Settings

_WORK_OF_ONE_PASS = 1 / 16
_WORK_OF_AN_ITERATED_VOXEL = 16
"""Both relative to a node of a fit."""

_BYTES_FOR_EACH_NODE = 320
_BYTES_FOR_EACH_BIN = 60
_BYTES_FOR_EACH_ITERATED_VOXEL = 200
_BYTES_BESIDES = 600 << 20
"""For the counts of the frames that wait, the search on a sample, a chunk of events, and the libraries' plans."""


def backend_for(settings: Settings, grid: SinogramGrid, monitor: Monitor, nodes: int = 0) -> Backend:
    """For work on `grid`, with the image that the settings ask for, after a fit on this many nodes if there is one.

    Frames are worked on one at a time, so their number does not matter.
    """
    job = job_of(settings, grid, nodes)
    return choose_backend(settings.threads, settings.device, job, monitor.notice)


def job_of(settings: Settings, grid: SinogramGrid, nodes: int) -> Job:
    voxels = grid.slices * (settings.image_size or grid.bins) ** 2
    iterated = voxels if settings.recon in ("tv", "em-tv") or (nodes and settings.method == "guided") else 0
    passed = math.prod(grid.shape) + (voxels if settings.recon else 0)
    work = nodes + _WORK_OF_ONE_PASS * passed + _WORK_OF_AN_ITERATED_VOXEL * iterated
    size = _BYTES_FOR_EACH_NODE * nodes + _BYTES_FOR_EACH_BIN * passed + _BYTES_FOR_EACH_ITERATED_VOXEL * iterated
    return Job(work, size + _BYTES_BESIDES, f"Use fewer --slices or {'--knots' if nodes else '--bins'}")
