"""B-splines against SciPy's."""

import numpy as np
import pytest
from scipy import integrate, interpolate, ndimage
from support.meshes import mesh

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis
from rdsrebin._density.splines import at_points, bin_integrals, bspline, bspline_integral, on_grid

DEGREES = pytest.mark.parametrize("degree", range(4))


@DEGREES
def test_the_basis_function_and_its_integral(degree):
    element = interpolate.BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    x = np.linspace(-3, 3, 50)
    assert np.allclose(bspline(degree, x), np.nan_to_num(element(x)))
    assert np.allclose(bspline_integral(degree, x), [element.integrate(-9, end) for end in x])


@DEGREES
@pytest.mark.parametrize(("boundary", "mode"), [("constant", "reflect"), ("periodic", "grid-wrap")])
def test_evaluation_at_points_and_on_a_grid(degree, boundary, mode):
    knots, rng = mesh(**{boundary: 6, boundary + "2": 9}), np.random.default_rng(0)
    c, axes = rng.normal(size=knots.shape).astype(np.float32), [rng.random(7), rng.random(11)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    expected = ndimage.map_coordinates(c, (points * knots.shape - 0.5).T, order=degree, mode=mode, prefilter=False)
    assert np.allclose(at_points(c, knots, degree, points), expected, atol=1e-5)
    assert np.allclose(on_grid(Backend(), c, knots, degree, axes).ravel(), expected, atol=1e-5)


@pytest.mark.parametrize("bins", [3, 7, 20])
def test_steps_are_integrated_exactly_against_each_tent(bins):
    values = np.random.default_rng(0).random(bins).astype(np.float32)
    edges = np.linspace(0, 1, bins + 1)
    taps = bin_integrals(Axis(7, "periodic"), 1, edges, np.arange(bins), np.zeros(bins, bool), bins)
    x = (np.arange(42_000) + 0.5) / 42_000
    tents = np.maximum(1 - abs((7 * x - 0.5 - np.arange(7)[:, None] + 3.5) % 7 - 3.5), 0)
    expected = integrate.trapezoid(tents * values[(x * bins).astype(int)], 7 * x)
    assert np.allclose(Regrid(Backend(), [(-1, taps)])(values), expected, atol=1e-3)
