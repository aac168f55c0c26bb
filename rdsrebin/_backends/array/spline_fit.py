"""The steps that solve the spline fit of `problem.py`, and the sums that judge a solution.

The coefficients c are float32 (*knots), the log of the events in a knot's cell; z = B c is float32 (*nodes). Lengths
are in knot spacings. `Iteration` is a step of ADMM, the default solver. `Proximal` is the inner loop of the paper's
solver, APGD. Both work with the Hessian H. The solvers themselves, and their choice of steps, are in `_density`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdsrebin._backends.array.gridding import Regrid
from rdsrebin._backends.array.linear import linear_step
from rdsrebin._backends.array.schatten import project
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem, components, multiplicity, orders
from rdsrebin._backends.taps import Taps
from rdsrebin._types import Array

RELAXATION = 1.7
LOG_RANGE = (-40.0, 40.0)
"""exp is taken of values clipped to this, so that float32 sums stay finite and normal."""


class Hessian:
    """(H c)[i, j] = scales[i] · scales[j] · D_ij c, where D_ij is the spline's second derivative at each knot.

    A field of symmetric matrices is float32 (d (d + 1) / 2, *knots): the upper triangle, row by row.
    """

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


@dataclass
class State:
    """The split variables and their multipliers, as float32 on the device."""

    z: Array
    p: Array
    """The multiplier of z = B c."""
    q: Array
    """The multiplier of u = H c, shaped (components, *knots)."""
    m: Array
    """ρ_hessian · u − q, which is the form in which u is used."""


class Iteration:
    """One iteration of ADMM on the splitting z = B c, u = H c. It advances a `State` in place:

        c = (ρ_data BᵀB + ρ_hessian HᵀH)⁻¹ (Bᵀ (ρ_data z − p) + Hᵀ m)
        ẑ = α B c + (1 − α) z,   û = α H c + (1 − α) u,   with α = `RELAXATION`
        z = argmin L(z) + ½ ρ_data ‖z − ẑ − p / ρ_data‖²,   p = p + ρ_data (ẑ − z)
        q = Π(q + ρ_hessian û),   u = û + (q before − q) / ρ_hessian

    L is the negative log-likelihood, and Π projects on the ball of radius λ that is dual to the Schatten norm.
    """

    def __init__(self, backend: Backend, problem: Problem, state: State) -> None:
        self.backend, self.problem, self.state = backend, problem, state
        self.linear = backend.tuned(linear_step)(backend, problem)
        self._prepare()

    def _prepare(self) -> None:
        self._hessian = Hessian(self.backend, self.problem)
        self._basis = Regrid(self.backend, enumerate(self.problem.basis, -self.problem.knots.ndim))
        self._basis_adjoint = self._basis.transposed()

    def configure(self, penalty: Penalty, rho_data: float, rho_hessian: float) -> None:
        self.penalty, self.rho_data, self.rho_hessian = penalty, rho_data, rho_hessian
        self.linear.configure(penalty, rho_data, rho_hessian)

    def step(self) -> Array:
        """The new coefficients, which the next step may overwrite."""
        state, penalty = self.state, self.penalty
        right = self._basis_adjoint(self.rho_data * state.z - state.p) + self._hessian.adjoint(state.m, penalty)
        coefficients = self.linear(right)
        self._data_step(self._basis(coefficients))
        curvature = self._hessian(coefficients, penalty)
        shifted = RELAXATION * self.rho_hessian * curvature + (1 - RELAXATION) * (state.m + state.q) + state.q
        state.q[...] = project(self.backend, shifted, penalty.lam, penalty.schatten)
        state.m[...] = shifted - 2 * state.q
        return coefficients

    def _data_step(self, spline: Array) -> None:
        """The proximal step of the likelihood, by one Newton step from the last z, which is as good near the end."""
        xp, problem, state, rho = self.backend.xp, self.problem, self.state, self.rho_data
        counts, mean = problem.counts, problem.weight * xp.exp(xp.clip(state.z, *LOG_RANGE))
        if problem.background is not None:
            counts = counts * (mean / (mean + problem.background + 1e-30))
        pull = rho * RELAXATION * (spline - state.z) + state.p
        lack = counts - mean + pull
        # Upwards Newton overshoots. The step that lets exp alone make up the lack is then the shorter one.
        by_exp = xp.log(mean + abs(lack) + 1e-30) - xp.log(mean + 1e-30)
        step = xp.minimum(lack / (mean + rho), xp.maximum(by_exp, 1))
        state.z += step
        state.p[...] = pull - rho * step


def iteration(backend: Backend, problem: Problem, state: State) -> Iteration:
    """A function, so that a back end can choose its class by the problem. So is `proximal`."""
    return Iteration(backend, problem, state)


def momenta() -> Iterator[float]:
    """Nesterov's sequence (t − 1) / t', which starts at 0."""
    t = 1.0
    while True:
        earlier, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        yield (earlier - 1) / t


class Proximal:
    """Approaches argmin ½ ‖c − target‖² + step · λ Σ ‖H c‖, which is target − step · Hᵀq for the best q.

    q is a field of matrices in the dual ball of radius λ, found by accelerated gradient projection (Beck and Teboulle):

        q = Π(ahead + H (target − step · Hᵀ ahead) / (step ‖H‖²)),   ahead = q + momentum · (q − q before)

    It carries over from one target to the next.
    """

    def __init__(self, backend: Backend, problem: Problem, penalty: Penalty) -> None:
        self.backend, self.problem, self.penalty = backend, problem, penalty
        shape = problem.knots.shape
        self._target = backend.xp.zeros(shape, np.float32)
        self._q, self._ahead = backend.xp.zeros((2, len(components(len(shape))), *shape), np.float32)
        self._prepare()

    def _prepare(self) -> None:
        self._hessian = Hessian(self.backend, self.problem)

    def aim(self, target: Array, step: float) -> None:
        self._target[...], self._ahead[...] = target, self._q
        norm = 4 * sum(scale**2 for scale in self.penalty.scales)  # at least ‖H‖; the paper's 4d if all scales are 1
        self._step, self._dual_step, self._momenta = step, 1 / (step * norm**2), momenta()

    def advance(self, iterations: int) -> Array:
        """The coefficients after this many more iterations."""
        for _ in range(iterations):
            self._ascend(next(self._momenta))
        return self._coefficients()

    def _coefficients(self) -> Array:
        return self._target - self._step * self._hessian.adjoint(self._q, self.penalty)

    def _ascend(self, momentum: float) -> None:
        hessian, penalty = self._hessian, self.penalty
        slope = hessian(self._target - self._step * hessian.adjoint(self._ahead, penalty), penalty)
        q = project(self.backend, self._ahead + self._dual_step * slope, penalty.lam, penalty.schatten)
        self._ahead[...] = q + momentum * (q - self._q)
        self._q[...] = q


def proximal(backend: Backend, problem: Problem, penalty: Penalty) -> Proximal:
    return Proximal(backend, problem, penalty)


def squared_error(backend: Backend, spline: Array, shift: float, quadratic: Array, linear: Array) -> float:
    """How well a fit predicts held-out events: Σ quadratic · f² − 2 linear · f, for f = exp(spline + shift)."""
    f = backend.xp.exp(backend.xp.clip(spline + shift, *LOG_RANGE)).astype(np.float64)
    return float((f * (quadratic * f - 2 * linear)).sum())


def distance(backend: Backend, spline: Array, earlier: Array, importance: Array) -> float:
    """How far two fits are apart: ‖importance · (exp spline − exp earlier)‖ / ‖importance · exp spline‖."""
    xp = backend.xp
    now, then = ((importance * xp.exp(xp.clip(z, *LOG_RANGE))).astype(np.float64) for z in (spline, earlier))
    return float(xp.sqrt(((now - then) ** 2).sum() / ((now**2).sum() + 1e-300)))
