"""The back end for a command, from its settings and the size of its job."""

import math

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import Job, choose_backend
from rdsrebin._density.observed import FOLDS
from rdsrebin._density.splines import LEAST_QUADRATURE
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._rebin.oblique.sizing import FINE, ROUGH
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import models_oblique_lors

_WORK_OF_ONE_PASS = 1 / 16
_WORK_OF_AN_ITERATED_VOXEL = 16
"""Both relative to a node of a fit."""

_BYTES_FOR_EACH = {
    "node": 70,
    "knot": 170,
    "searched node": 450,
    "value passed over": 30,
    "iterated voxel": 200,
    "cell": 80,
}
"""From the peaks of our own arrays, with an allowance for those inside CuPy's transforms."""
_CELLS_FOR_A_VOXEL = 20
"""Of oblique LORs. Whether the events are oblique is not known yet, so room is kept for them."""
_MOST_SEARCHED_NODES = 1 << 21
BYTES_BESIDES = 600 << 20
"""For the counts of the frames that wait, a chunk of events, and the libraries' plans."""


def backend_for(settings: Settings, grid: SinogramGrid, monitor: Monitor, nodes: int = 0) -> Backend:
    """For work on `grid`, with the image that the settings ask for, after a fit on this many nodes if there is one."""
    return choose_backend(settings.threads, settings.device, job_of(settings, grid, nodes), monitor.notice)


def job_of(settings: Settings, grid: SinogramGrid, nodes: int) -> Job:
    """Frames are worked on one at a time, so their number does not matter."""
    voxels = grid.slices * (settings.image_size or grid.bins) ** 2
    iterated_images = FOLDS if nodes and settings.method == "guided" else settings.recon in ("tv", "em-tv")
    detail = FINE if settings.method == "guided" or settings.recon == "em-tv" or settings.resolution else ROUGH
    amounts = {
        "node": nodes,
        "knot": nodes // (settings.quadrature or LEAST_QUADRATURE[settings.degree]) ** len(grid.shape),
        "searched node": min(nodes, _MOST_SEARCHED_NODES),
        "value passed over": math.prod(grid.shape) + (voxels if settings.recon else 0),
        "iterated voxel": iterated_images * voxels,
        "cell": min(_CELLS_FOR_A_VOXEL * voxels, detail.most_tof_cells)
        * (grid.slices > 1 and models_oblique_lors(settings)),
    }
    return Job(
        nodes
        + _WORK_OF_ONE_PASS * amounts["value passed over"]
        + _WORK_OF_AN_ITERATED_VOXEL * amounts["iterated voxel"],
        BYTES_BESIDES + sum(_BYTES_FOR_EACH[name] * amount for name, amount in amounts.items()),
        f"Use fewer --slices or {'--knots' if nodes else '--bins'}",
    )
