"""The bytes that each stage has to move in a second, as a share of what this machine copies."""

import numpy as np
from benchmarks.tools import Figures, least_seconds

from rdsrebin._backends.array.events import Counts, Rules
from rdsrebin._backends.choice import choose_backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density.admm import Admm
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import Spline
from rdsrebin._events import Events
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._recon.fbp import filtered_back_projection

STEPS = 20


def measure() -> Figures:
    backend, rng = choose_backend(), np.random.default_rng(0)
    pairs = [np.ones((2, 1 << 26), np.float32) for _ in range(backend.threads)]
    copying = sum(pair.nbytes for pair in pairs) / least_seconds(lambda: backend.map(lambda p: np.copyto(*p), pairs))
    yield "GB a second, read and written, in a copy on all threads", copying / 1e9

    rules = Rules(SinogramGrid(256, 256, 100.0).mesh(), 100.0)
    chunk = {name: rng.uniform(-70, 70, 1 << 23).astype(np.float32) for name in ("x1", "y1", "x2", "y2")}
    sums = [backend.tuned(Counts)(backend, rules, 1) for _ in range(backend.threads)]
    seconds = least_seconds(lambda: backend.map(lambda own: own.add(Events.of(chunk), 0), sums))
    yield "of that: counting events, at 16 bytes each", 16 * (1 << 23) * len(sums) / seconds / copying

    for grid in (SinogramGrid(512, 512, 1.0), SinogramGrid(252, 344, 1.0, 32)):
        mesh, ones = grid.mesh(), np.ones(grid.shape, np.float32)
        observed = Observed(mesh, rng.poisson(4, (1, *grid.shape)).astype(np.float32), ones)
        solver, penalty = Admm(backend, observed.problem(backend, Spline(mesh)), ones), Penalty(2, (1,) * mesh.ndim)
        seconds = least_seconds(lambda: solver.solve(penalty, 0, STEPS), 3) / STEPS  # noqa: B023
        # Passes over a field: 5 for each component of the Hessian, 10 for the rest of the state, 2 for each transform.
        size = 4 * (5 * mesh.ndim * (mesh.ndim + 1) // 2 + 10 + 2 * (2 * mesh.ndim + 1))
        label = f"of that: an ADMM step on {grid.shape} knots ({seconds * 1e3:.1f} ms), at {size} bytes each"
        yield label, size * mesh.size / seconds / copying

    sinogram, theta = np.ones((1, 512, 512), np.float32), np.arange(512) * np.pi / 512
    seconds = least_seconds(lambda: filtered_back_projection(backend, sinogram, theta, 512), 10)
    yield "of that: FBP, at 8 bytes from the cache for each pixel and angle", 8 * np.pi / 4 * 512**3 / seconds / copying
