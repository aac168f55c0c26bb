"""The fused iteration follows the array code, on any number of threads."""

import numpy as np
import pytest
from support.backends import running
from support.meshes import MESHES, mesh, random_problem

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty
from rdsrebin._density.admm import Admm


def after(steps, backend, knots, background=False):
    problem = random_problem(backend, knots, background=background)
    solver = Admm(backend, problem, np.full(knots.shape, 2, np.float32))
    return solver.solve(Penalty(0.3, (1.3, 2.0, 1.0)[-knots.ndim :]), 0, steps).coefficients


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("name", [name for name, knots in MESHES.items() if knots.ndim in (2, 3)])
def test_step_for_step(name, background):
    with running("spline_fit.right_side", "spline_fit.update"):
        fused, plain = (after(8, Backend(kind), MESHES[name], background) for kind in ("cpu", "array"))
    assert np.allclose(fused, plain, atol=2e-3)


@pytest.mark.parametrize("knots", [mesh(flip=300, constant=401), mesh(constant=20, flip=70, constant2=90)])
def test_threads_share_out_the_same_work(knots):
    assert np.allclose(after(4, Backend("cpu", 3), knots), after(4, Backend("cpu", 1), knots), atol=1e-4)
