"""The usual operations on tiny arrays, which tell `native.expect` what kernels a run is about to need."""

import numpy as np

from rdsrebin._backends.array.events import ENDPOINTS, Rules
from rdsrebin._backends.array.spline_fit import State
from rdsrebin._backends.array.variation import Likelihood, Variation
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cpu import events, native, projection, spline_fit, variation
from rdsrebin._backends.cpu.oblique import Slabs
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.problem import Penalty, Problem, components
from rdsrebin._backends.taps import Taps
from rdsrebin._events import Events

_SIZE = 4


def counting() -> None:
    counts = events.Counts(Backend(), Rules(_mesh(2), 1.0), 1)
    counts.add(Events.of(dict.fromkeys(ENDPOINTS, np.ones(_SIZE, np.float32))), 0)
    counts.settled()


def admm(ndim: int) -> None:
    """A fit of a sinogram or a volume, with the nodes on the knots, and its scores."""
    backend, mesh, penalty = Backend(), _mesh(ndim), Penalty(1.0, (1.0,) * ndim)
    field, matrices = np.ones(mesh.shape, np.float32), np.ones((len(components(ndim)), *mesh.shape), np.float32)
    basis = tuple(Taps.filter(axis, [1.0]) for axis in mesh.axes)
    problem = Problem(mesh, basis, ((1.0,), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0)), field, field)
    spline_fit.iteration(backend, problem, State(field, field, matrices, matrices)).configure(penalty, 1.0, 1.0)
    spline_fit.distance(backend, field, field, field)


def search() -> None:
    field = np.ones(_SIZE, np.float32)
    spline_fit.squared_error(Backend(), field, 0.0, field, field)


def projector(forward: bool) -> None:
    """The back projection, and the forward projection as well if asked."""
    operator = projection.Projector(Backend(), np.zeros(1), _SIZE, _SIZE, 1.0)
    operator.adjoint(np.ones((1, 1, _SIZE), np.float32))
    if forward:
        operator.forward(np.ones((1, _SIZE, _SIZE), np.float32))


def oblique() -> None:
    """Binning and placing events, and the solver of a pilot image."""
    ends, lors, reals = np.ones((6, _SIZE), np.float32), np.ones((8, _SIZE), np.float32), np.ones(8, np.float32)
    cells, flags, image = np.ones(_SIZE, np.int32), np.ones(_SIZE, np.uint8), np.ones((2, _SIZE, _SIZE), np.float32)
    native.call("placing.locate", ends, lors, flags, 0, reals, cells, np.ones((1, 1, 1), np.int32), cells)
    native.call("placing.describe", ends, reals, 0, 0.0, 0.0, 0.0, lors)
    slabs, corners = Slabs(Backend(), np.zeros(1), _SIZE, _SIZE, 1), np.ones((2, _SIZE + 1, _SIZE + 1), np.float32)
    slabs.adjoint(slabs.forward(image))
    variation.ascend(Backend(), image, image, image, Likelihood(image, image, None, 0.0))
    penalty = Variation(corners, np.stack([corners] * 2), np.stack([corners] * 3), corners, image[1:], image[1:])
    variation.descend(Backend(), image, image, image, image, 1, penalty)
    native.call("placing.draw", lors, flags.view(bool), 0, reals, reals, cells.view(np.uint32), reals, reals)


def _mesh(ndim: int) -> Mesh:
    return Mesh(tuple(Axis(_SIZE, boundary) for boundary in ("constant", "flip", "constant")[-ndim:]))
