"""One iteration of ADMM on the splitting z = B c, u = H c."""

from dataclasses import dataclass

from rdsrebin._backends.array.hessian import Hessian
from rdsrebin._backends.array.linear import linear_step
from rdsrebin._backends.array.regrid import Regrid
from rdsrebin._backends.array.schatten import project
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._types import Array

RELAXATION = 1.7
LOG_RANGE = (-40.0, 40.0)
"""exp is taken of values clipped to this, so that float32 sums stay finite and normal."""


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
    """Advances a `State` in place."""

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
        state.q[...] = self.backend.tuned(project)(self.backend, shifted, penalty.lam, penalty.schatten)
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
    return Iteration(backend, problem, state)
