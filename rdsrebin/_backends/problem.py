"""The statement of one fit, as the solvers' operations need it.

The fit minimises, over the coefficients c, with z = B c the spline at the quadrature nodes:

    Σ (weight · exp z + background)  −  Σ counts · log(weight · exp z + background)  +  λ Σ ‖H c‖_Schatten-p
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from rdsrebin._backends.mesh import Mesh
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


@dataclass(frozen=True)
class Problem:
    """The data of a fit. Arrays are float32, on the device, and shaped like the nodes."""

    knots: Mesh
    basis: tuple[Taps, ...]
    """B: from knots to nodes, for each axis."""
    filters: tuple[tuple[float, ...], ...]
    """The spline's value and its first and second derivative at a knot, as kernels on the coefficients."""
    counts: Array
    weight: Array
    background: Array | None = None

    @property
    def nodes_are_knots(self) -> bool:
        return self.filters[0] == (1.0,) and all(taps.is_identity for taps in self.basis)


@dataclass(frozen=True)
class Penalty:
    """λ Σ ‖H c‖, with `H[i, j] = scales[i] · scales[j] · D_ij` in knot units."""

    lam: float
    scales: tuple[float, ...]
    schatten: float = 1.0

    @cached_property
    def factors(self) -> Array:
        """The scale of each of the Hessian's `components`."""
        return np.array([self.scales[i] * self.scales[j] for i, j in components(len(self.scales))])


def components(ndim: int) -> list[tuple[int, int]]:
    """The entries of a symmetric matrix that are stored: its upper triangle, row by row."""
    return list(combinations_with_replacement(range(ndim), 2))


def orders(ndim: int) -> list[tuple[int, ...]]:
    """For each component of the Hessian, how often it differentiates along each axis."""
    return [tuple(pair.count(axis) for axis in range(ndim)) for pair in components(ndim)]


def multiplicity(order: tuple[int, ...]) -> int:
    """How often a component occurs in the full matrix."""
    return 1 if 2 in order else 2
