"""The proximal step of each Schatten norm, against a convex solver and against eigendecompositions."""

import cvxpy
import numpy as np
import pytest

from rdsrebin._backends.array.schatten import project
from rdsrebin._backends.backend import Backend

NORMS = {1: cvxpy.normNuc, 2: lambda x: cvxpy.norm(x, "fro"), np.inf: cvxpy.sigma_max}


def projected(matrices, radius, schatten):
    rows, columns = np.triu_indices(matrices.shape[-1])
    full = np.zeros_like(matrices)
    packed = project(Backend("array"), matrices[:, rows, columns].T.astype(np.float32), radius, schatten).T
    full[:, rows, columns] = full[:, columns, rows] = packed
    return full


@pytest.mark.parametrize("schatten", NORMS)
@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_the_matrix_less_its_projection_is_the_proximal_step(ndim, schatten):
    matrices = np.random.default_rng(ndim).normal(size=(3, ndim, ndim)) * [[[0.1]], [[0.5]], [[2]]]
    matrices = matrices + matrices.mT
    for matrix, projection in zip(matrices, projected(matrices, 0.9, schatten), strict=True):
        x = cvxpy.Variable((ndim, ndim), symmetric=True)
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - matrix) / 2 + 0.9 * NORMS[schatten](x))).solve("CLARABEL")
        assert np.allclose(matrix - projection, x.value, atol=2e-3)


@pytest.mark.parametrize("values", [(0, 0, 0), (2, 2, 2), (0, 0, 30), (-5, 1, 1), (1, 1 + 1e-6, 3), (-1e-9, 0, 1e-9)])
@pytest.mark.parametrize("ndim", [2, 3])
def test_repeated_eigenvalues(ndim, values):
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(50, ndim, ndim))).Q
    values = np.array(values[:ndim], float)
    expected = turns * np.clip(values, -1, 1) @ turns.mT
    assert np.allclose(projected(turns * values @ turns.mT, 1.0, 1), expected, atol=2e-3)
