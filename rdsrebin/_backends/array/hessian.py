"""The Hessian of a spline at its knots."""

from rdsrebin._backends.array.regrid import Regrid
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem, multiplicity, orders
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array


class Hessian:
    """H and its adjoint. A field of symmetric matrices is shaped (components, *knots)."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.xp = backend.xp
        axes, ndim = problem.knots.axes, problem.knots.ndim
        # A flip reverses the last axis, so it has to come before the derivative along that axis.
        self._forward = [
            Regrid(backend, [(k - ndim, Taps.filter(axes[k], problem.filters[order[k]])) for k in range(ndim)])
            for order in orders(ndim)
        ]
        self._backward = [derivative.transposed() for derivative in self._forward]
        self._multiplicity = [multiplicity(order) for order in orders(ndim)]

    def __call__(self, coefficients: Array, penalty: Penalty) -> Array:
        parts = zip(self._forward, penalty.factors.tolist(), strict=True)
        return self.xp.stack([factor * derivative(coefficients) for derivative, factor in parts])

    def adjoint(self, matrices: Array, penalty: Penalty) -> Array:
        """The adjoint for the Frobenius inner product of the full matrices."""
        parts = enumerate(zip(self._backward, penalty.factors.tolist(), self._multiplicity, strict=True))
        return sum(count * factor * derivative(matrices[k]) for k, (derivative, factor, count) in parts)
