"""Small fits stated twice: for the product, and as dense matrices from SciPy's B-splines and explicit index rules."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.interpolate import BSpline

from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._backends.problem import Penalty
from rdsrebin._density.observed import Observed
from rdsrebin._density.splines import Spline


def bspline(degree, x, derivative=0):
    element = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    return np.nan_to_num(element(x, derivative))


def hessian_filter(degree, derivative):
    """Weights of c[m − 1], c[m], c[m + 1]: the spline's own from degree 2, and finite differences below."""
    if degree < 2:
        return [(0, 1, 0), (-0.5, 0, 0.5), (1, -2, 1)][derivative]
    return bspline(degree, np.array([1.0, 0.0, -1.0]), derivative)


@dataclass
class Case:
    shape: tuple
    boundaries: tuple
    degree: int = 1
    schatten: float = 1.0
    quadrature: int = 1
    background: bool = False

    def __str__(self):
        extra = "-background" * self.background
        return f"{'-'.join(self.boundaries)}-degree{self.degree}-q{self.quadrature}-p{self.schatten:g}{extra}"

    @property
    def offsets(self):
        return [0.0 if boundary == "flip" else 0.5 for boundary in self.boundaries]

    @property
    def spline(self):
        return Spline(Mesh(tuple(map(Axis, self.shape, self.boundaries, self.offsets))), self.degree, self.quadrature)

    @property
    def penalty(self):
        return Penalty(0.7, (0.8, 1.4, 1.0)[-len(self.shape) :], self.schatten)

    @cached_property
    def observed(self):
        """A lopsided bump under an uneven sensitivity with one dead node."""
        rng, nodes = np.random.default_rng(4), self.spline.nodes
        axes = np.meshgrid(*(axis.centres for axis in nodes.axes), indexing="ij")
        density = 4 + 25 * np.exp(-sum((x - 0.2 - 0.15 * k) ** 2 for k, x in enumerate(axes)) / 0.1)
        weight = rng.uniform(0.5, 1, nodes.shape) * (np.arange(nodes.size) != 3).reshape(nodes.shape)
        share = self.quadrature**-nodes.ndim
        background = np.float32(3 * share * (weight > 0)) if self.background else None
        counts = rng.poisson(share * weight * density + (0 if background is None else background))
        return Observed(nodes, np.float32(counts[None]), np.float32(weight), background)

    def column(self, index):
        """The coefficient that stands for any whole index."""
        index = list(index)
        for k, (size, boundary) in enumerate(zip(self.shape, self.boundaries, strict=True)):
            if boundary == "constant":
                index[k] = -1 - index[k] if index[k] < 0 else min(index[k], 2 * size - 1 - index[k])
            elif not 0 <= index[k] < size:
                index[k] %= size
                if boundary == "flip":
                    index[-1] = self.shape[-1] - 1 - index[-1]
        return np.ravel_multi_index(index, self.shape)

    def matrix(self, rows_of_each_axis):
        """The tensor product of rows that are lists of (index, weight)."""
        matrix = np.zeros((math.prod(map(len, rows_of_each_axis)), math.prod(self.shape)))
        for number, rows in enumerate(product(*rows_of_each_axis)):
            for entries in product(*([entry for entry in row if entry[1]] for row in rows)):
                indices, weights = zip(*entries, strict=True)
                matrix[number, self.column(indices)] += math.prod(weights)
        return matrix

    @cached_property
    def basis(self):
        def rows(size, offset):
            knots = np.arange(-2, size + 2)
            nodes = (np.arange(size * self.quadrature) + offset) / self.quadrature - offset
            return [list(zip(knots, bspline(self.degree, node - knots), strict=True)) for node in nodes]

        return self.matrix(list(map(rows, self.shape, self.offsets)))

    @cached_property
    def hessian(self):
        """(d, d, knots, knots), with the scales of the penalty."""

        def entry(i, j):
            filters = [hessian_filter(self.degree, (k == i) + (k == j)) for k in range(len(self.shape))]
            rows = [
                [list(zip((m - 1, m, m + 1), weights, strict=True)) for m in range(size)]
                for size, weights in zip(self.shape, filters, strict=True)
            ]
            return self.penalty.scales[i] * self.penalty.scales[j] * self.matrix(rows)

        return np.array([[entry(i, j) for j in range(len(self.shape))] for i in range(len(self.shape))])

    @property
    def data(self):
        """Counts, weights and background, flat and in float64."""
        observed = self.observed
        background = np.zeros(1) if observed.background is None else observed.background
        weight = observed.sensitivity / self.quadrature ** len(self.shape)
        return (np.ravel(field).astype(float) for field in (observed.counts, weight, background))

    def negative_log_likelihood(self, coefficients):
        counts, weight, background = self.data
        mean = weight * np.exp(self.basis @ coefficients.ravel()) + background
        return mean.sum() - counts[counts > 0] @ np.log(mean[counts > 0])

    def minimiser(self, around):
        """By CVXPY. A background makes the problem non-convex; the true share of the counts is then taken at `around`,
        which is a stationary point exactly if it comes back."""
        import cvxpy as cp

        counts, weight, background = self.data
        if self.background:
            mean = weight * np.exp(self.basis @ around.ravel())
            counts = counts * mean / (mean + background + 1e-30)
        c, ndim = cp.Variable(math.prod(self.shape)), len(self.shape)
        if self.schatten == 2 or ndim == 1:
            norms = cp.norm(cp.vstack([part @ c for row in self.hessian for part in row]), 2, axis=0)
        elif ndim == 2:  # the eigenvalues are (trace ± gap) / 2
            (xx, xy), (_, yy) = self.hessian
            trace, gap = cp.abs((xx + yy) @ c), cp.norm(cp.vstack([(xx - yy) @ c, 2 * xy @ c]), 2, axis=0)
            norms = cp.maximum(trace, gap) if self.schatten == 1 else (trace + gap) / 2
        else:
            norm = cp.normNuc if self.schatten == 1 else cp.sigma_max
            rows = self.hessian.reshape(ndim**2, c.size, c.size).swapaxes(0, 1)
            norms = cp.hstack([norm(cp.reshape(row @ c, (ndim, ndim), order="C")) for row in rows])
        spline = self.basis[weight > 0] @ c
        likelihood = weight[weight > 0] @ cp.exp(spline) - counts[weight > 0] @ spline
        cp.Problem(cp.Minimize(likelihood + self.penalty.lam * cp.sum(norms))).solve(cp.CLARABEL)
        return c.value.reshape(self.shape)
