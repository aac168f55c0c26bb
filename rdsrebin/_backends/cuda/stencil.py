"""The Hessian as `kernels/stencil.cuh` takes it."""

from functools import reduce

import numpy as np

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.cuda.launch import constants
from rdsrebin._backends.problem import Penalty, Problem, orders
from rdsrebin._types import Array

DIMENSIONS = (2, 3)
_BOUNDARIES = ("constant", "periodic", "flip")
"""In the order of `Boundary` there."""


def stencil(backend: Backend, problem: Problem, penalty: Penalty) -> tuple[int, Array, Array]:
    """A kernel's arguments `ndim`, `layout` and `weights`."""
    axes = problem.knots.axes
    layout = tuple(number for axis in axes for number in (axis.size, _BOUNDARIES.index(axis.boundary)))
    filters = [np.pad(kernel, (3 - len(kernel)) // 2) for kernel in problem.filters]
    weights = np.stack([reduce(np.kron, (filters[times] for times in order)) for order in orders(len(axes))], axis=1)
    return len(axes), constants(backend, layout, np.int32), backend.to_device(weights * penalty.factors, np.float32)
