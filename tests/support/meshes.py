"""Small meshes with every kind of boundary, and random fits on them."""

import numpy as np

from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import Spline


def mesh(**axes):
    """`mesh(flip=6, constant=5)`; a digit after a name lets it come again."""
    names = [name.rstrip("0123456789") for name in axes]
    return Mesh(
        tuple(Axis(size, name, 0.0 if name == "flip" else 0.5) for name, size in zip(names, axes.values(), strict=True))
    )


MESHES = {
    "line": mesh(constant=9),
    "sinogram": mesh(flip=8, constant=10),
    "odd sinogram": mesh(flip=7, constant=9),
    "thin sinogram": mesh(flip=2, constant=2),
    "cylinder": mesh(periodic=6, constant=7),
    "torus": mesh(periodic=5, periodic2=8),
    "odd torus": mesh(periodic=6, periodic2=7),
    "box": mesh(constant=5, constant2=6),
    "volume": mesh(constant=4, flip=6, constant2=5),
    "periodic volume": mesh(periodic=4, periodic2=5, periodic3=6),
    "four axes": mesh(constant=3, periodic=4, periodic2=3, constant2=4),
}


def random_problem(backend, knots, degree=1, quadrature=1, background=False):
    spline, rng = Spline(knots, degree, quadrature), np.random.default_rng(1)
    shape = spline.nodes.shape
    arrays = rng.poisson(5, (1, *shape)), rng.uniform(0.2, 1, shape), rng.random(shape)
    folds, weight, extra = (backend.to_device(array, np.float32) for array in arrays)
    return Observed(spline.nodes, folds, weight, extra if background else None).problem(backend, spline)
