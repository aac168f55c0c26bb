"""`Deposit` and `fit_density`: from points in any dimension to a `Density`."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rdsrebin._api.density import Density
from rdsrebin._api.domain import Domain, per_axis, real_array
from rdsrebin._backends.array.gridding import Regrid, deposit, folds_of, new_sums, settled
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import Job, choose_backend
from rdsrebin._density.estimate import Estimate, Solver, estimate
from rdsrebin._density.folding import SAMPLE, Folding, Noise, keys_of
from rdsrebin._density.normalised import LogSpline
from rdsrebin._density.observed import FOLDS, Observed
from rdsrebin._density.search import Request
from rdsrebin._density.splines import LEAST_QUADRATURE, Spline, bin_integrals
from rdsrebin._errors import InputError
from rdsrebin._io.memory import require_memory
from rdsrebin._monitor import Monitor
from rdsrebin._settings.schema import SPECS
from rdsrebin._settings.values import integer, parsed, word
from rdsrebin._types import Array
from rdsrebin._wording import dimensions

_FINEST_KNOTS = (1024, 256, 64, 20, 10, 7)
"""By dimension: the most knots along an axis that are tried if none are given."""
_TOLERANCE = 1e-3
"""Tighter than for a sinogram, since the tails matter to `logpdf` and are the last to settle."""
_BATCH = 1 << 18
_SENSITIVITY_CALLS = 1 << 21
"""A function is averaged over up to four points for each node and axis, as far as this allows."""


def _setting(name: str, value: Any) -> Any:
    """A value, checked as the option of `fit` with the same name is."""
    return None if value is None else parsed(name, SPECS[name].parse, value)


class Deposit:
    """All that a fit needs of the points, in a size that does not depend on their number.

    Args:
        bounds: (low, high) for each axis.
        knots: How many along each axis, or one number for all. "auto" lets the fit choose.
        boundary: "constant" or "periodic", once or for each axis. Points wrap around a periodic axis.
        degree: Of the B-splines, 0 to 3.
        quadrature: Integration points for each knot and axis. "auto" is the least that suits the degree.
        seed: For the choice of held-out points.

    Attributes:
        count: The points that were taken in.
        dropped: Those that were not, by reason.
    """

    __module__ = "rdsrebin"

    def __init__(
        self,
        bounds: Any,
        knots: int | Sequence[int] | str = "auto",
        *,
        boundary: str | Sequence[str] = "constant",
        degree: int = 1,
        quadrature: int | str = "auto",
        seed: int = 0,
    ) -> None:
        self._domain = domain = Domain.of(bounds, boundary)
        self._free_knots = knots is None or word(knots) == "auto"
        sizes = _FINEST_KNOTS[domain.ndim - 1] if self._free_knots else knots
        degree = _setting("degree", degree)
        mesh = domain.mesh(per_axis("knots", integer(2, 1 << 20), sizes, domain.ndim))
        self._spline = Spline(mesh, degree, _setting("quadrature", quadrature) or LEAST_QUADRATURE[degree])
        nodes = self._spline.nodes
        size = (100 + 30 * domain.ndim**2) * nodes.size
        self._job = Job(nodes.size, 2 * size, "Use fewer knots")  # CuPy's transforms need room of their own
        require_memory(size, f"A fit on {dimensions(nodes.shape)} nodes", "Use fewer knots or a lower degree.")
        self._seed, self._sums = _setting("seed", seed), new_sums(Backend(), nodes, FOLDS)
        self._folding: Folding | None = None
        self._noise = Noise()
        self.count = 0
        self.dropped: Counter[str] = Counter()

    def add(self, points: Any, weights: Any = None) -> "Deposit":
        """Take in N × d points, each standing for `weights` of them. Returns this deposit."""
        backend, nodes = Backend(), self._spline.nodes
        points = self._domain.points(points, any_shape=False).reshape(-1, nodes.ndim)
        weights = np.broadcast_to(1.0, len(points)) if weights is None else real_array("weights", weights)
        if weights.shape != (len(points),):
            raise InputError(f"weights has the shape {weights.shape}. Give one for each of the {len(points)} points.")
        if not ((weights >= 0) & (weights < 1e30)).all():
            raise InputError("weights has negative, huge or missing values. Remove those points, or rescale.")
        if self._folding is None and len(points):
            self._folding = _folding_of(points, weights)
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH]
            unit, inside = self._domain.to_unit(batch)
            broken = int((~np.isfinite(batch[~inside]).all(axis=1)).sum())
            self.dropped += Counter({"not finite": broken, "outside the bounds": int((~inside).sum()) - broken})
            positions = np.ascontiguousarray((unit[inside] * nodes.shape + 0.5).T, np.float32)
            shares = weights[start : start + _BATCH][inside].astype(np.float32)
            for rows, layer, own in self._folded(batch, inside, shares):
                places = np.ascontiguousarray(positions[:, rows])
                backend.tuned(deposit)(backend, self._sums, places, layer, own, self._spline.degree == 0)
            self.count += len(shares)
        return self

    def _folded(self, batch: Array, inside: Array, weights: Array) -> Iterator[tuple[Any, Array, Array]]:
        """Some of a batch's points that are inside, the fold of each, and its weight there."""
        self._noise.add_weights(weights)
        if self._folding is None or self._folding == Folding():
            yield slice(None), folds_of(np, self.count, len(weights), self._seed, FOLDS), weights
            return
        keys = keys_of(list(batch[inside].T)) if self._folding.by_value else None
        if keys is not None:
            self._noise.add_keys(keys)
        for fold, rows, own, _ in self._folding.parts(keys, weights, FOLDS, (self._seed, self.count)):
            yield rows, np.full(len(rows), fold, np.int32), np.asarray(own)

    def merge(self, other: "Deposit") -> "Deposit":
        """Take in the points of a deposit with the same settings, such as one from another process."""
        if not isinstance(other, Deposit) or (self._domain, self._spline) != (other._domain, other._spline):
            raise InputError("Only deposits with the same bounds, knots, boundary, degree and quadrature can merge.")
        # Small deposits all begin with the same folds, so those of the newcomer are turned.
        self._folding = self._folding or other._folding
        by_value = self._folding == other._folding == Folding(by_value=True)
        turn = 0 if by_value else int(folds_of(np, self.count, 1, self._seed, FOLDS)[0])
        self._sums += np.roll(other._sums, turn, axis=0)
        self._noise.absorb(other._noise)
        self.count, self.dropped = self.count + other.count, self.dropped + other.dropped
        return self

    def fit(
        self,
        sensitivity: Callable[[Array], Any] | Any = None,
        *,
        lam: float | str = "auto",
        aspect: float | str | Sequence[float | str] = "auto",
        schatten: float = 1,
        solver: str = "admm",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> Density:
        """The density from which the points came, before the sensitivity thinned them.

        Args:
            sensitivity: The relative chance of detection: a function of N × d points, or an array of its means over
                equal cells between the bounds, at any resolution. Zeros are allowed.
            lam: The strength of the penalty, in knot units. "auto" chooses it on held-out points.
            aspect: The smoothing along each axis but the last, relative to the last: one value, or one for each.
            schatten: The norm of the Hessian: 1, 2 or inf.
            solver: "admm", or the paper's "apgd".
            tolerance: The relative change at which the solver stops.
            max_iterations: Where it stops in any case, with a warning.
            device: "cpu", "gpu", or "auto", which takes a GPU for large fits.
            threads: By default, the cores that this process may use.
        """
        scales = (*per_axis("aspect", SPECS["aspect"].parse, aspect, self._domain.ndim - 1), 1.0)
        strength = _setting("lam", lam)
        choose_knots = self._free_knots and self._spline.degree > 0 and not any((strength, *scales[:-1]))
        request = Request(self._spline, strength, scales, _setting("schatten", schatten), choose_knots)
        tighter = _TOLERANCE if word(solver) == "admm" else None
        limits = _setting("tolerance", tolerance) or tighter, _setting("max_iterations", max_iterations)
        backend = choose_backend(_setting("threads", threads), _setting("device", device), self._job)
        monitor = Monitor()
        with backend.exclusive():
            observed = self._observed(backend, sensitivity, monitor)
            fit = estimate(backend, observed, request, Solver(_setting("solver", solver), *limits), monitor)
        for text in monitor.warnings:
            warnings.warn(text, stacklevel=2)
        return _density_of(self._domain, backend, fit)

    def _observed(self, backend: Backend, sensitivity: Any, monitor: Monitor) -> Observed:
        nodes, total = self._spline.nodes, float(self._sums.sum())
        causes = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        if not total > 0:
            raise InputError(f"There are no points to fit ({causes or 'none has weight'}). Check points and bounds.")
        if causes:
            monitor.warn(f"Points were dropped: {causes}.")
        means = backend.to_device(self._cell_means(sensitivity), np.float32)
        maps = [
            bin_integrals(
                axis, min(self._spline.degree, 1), np.linspace(0, 1, n + 1), np.arange(n), np.zeros(n, bool), n
            )
            for axis, n in zip(nodes.axes, means.shape, strict=True)
        ]
        weight = Regrid(backend, enumerate(maps, -nodes.ndim))(means)
        folds = settled(backend, backend.to_device(self._sums), nodes) * (weight > 0)
        folding = self._folding or Folding()
        observed = Observed(nodes, folds, weight, None, self._noise.event_weight(folding, folding.by_value))
        if not observed.total > 0:
            raise InputError("Every point lies where the sensitivity is zero. Check its axes, which go as in bounds.")
        if (lost := (1 - observed.total / total) * self.count) > 0.5 + 1e-6 * self.count:
            monitor.warn(f"About {lost:,.0f} points lie where the sensitivity is zero, and were dropped.")
        return observed

    def _cell_means(self, sensitivity: Any) -> Array:
        """The sensitivity on equal cells, scaled to a largest value of 1."""
        domain, nodes = self._domain, self._spline.nodes
        if callable(sensitivity):
            finer = int(np.clip((_SENSITIVITY_CALLS / nodes.size) ** (1 / nodes.ndim), 1, 4))
            shape = [finer * size for size in nodes.shape]
            axes = [
                low + width * (np.arange(n) + 0.5) / n
                for low, width, n in zip(domain.low, domain.width, shape, strict=True)
            ]
            points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, nodes.ndim)
            means = real_array("What sensitivity returns", sensitivity(points))
            if means.size not in (1, math.prod(shape)):
                raise InputError(f"sensitivity returned the shape {means.shape}. Return one value for each point.")
            means = means.reshape(shape) if means.size > 1 else means.reshape(())
        else:
            means = real_array("sensitivity", 1.0 if sensitivity is None else sensitivity)
        means = means if means.ndim else means.reshape((1,) * nodes.ndim)
        if means.ndim != nodes.ndim or not means.size:
            raise InputError(f"sensitivity has the shape {means.shape}. Give an array with {nodes.ndim} axes.")
        if not (np.isfinite(means).all() and means.min() >= 0 and means.max() > 0):
            raise InputError("sensitivity has negative or missing values, or is zero everywhere. Give chances.")
        return means / means.max()


def _folding_of(points: Array, weights: Array) -> Folding:
    """From the first points, and from those that follow where the first comes again, as it does in a tiled list."""
    again = SAMPLE + np.flatnonzero(points[SAMPLE:, 0] == points[0, 0])[:1]
    rows = np.r_[: min(SAMPLE, len(points)), np.minimum(again + np.arange(16 * len(again)), len(points) - 1)]
    rows = rows[np.isfinite(points[rows]).all(axis=1)]
    columns = list(points[rows].T)
    return Folding.of(columns, weights[rows], len(points), lambda: [columns]) if len(rows) else Folding()


def _density_of(domain: Domain, backend: Backend, fit: Estimate) -> Density:
    record = [("knots", int, (domain.ndim,)), ("lam", float), ("aspect", float, (domain.ndim - 1,)), ("score", float)]
    spline = LogSpline(fit.spline.knots, fit.spline.degree, backend.to_host(fit.solution.coefficients))
    return Density(
        domain,
        spline.normalised(Backend()),
        lam=fit.penalty.lam,
        aspect=fit.penalty.scales[:-1],
        iterations=fit.solution.iterations,
        converged=fit.solution.converged,
        search=np.array([(trial.knots, trial.lam, trial.scales[:-1], trial.score) for trial in fit.trials], record),
    )


def fit_density(
    points: Any,
    bounds: Any,
    knots: int | Sequence[int] | str = "auto",
    *,
    boundary: str | Sequence[str] = "constant",
    sensitivity: Callable[[Array], Any] | Any = None,
    weights: Any = None,
    degree: int = 1,
    quadrature: int | str = "auto",
    seed: int = 0,
    **options: Any,
) -> Density:
    """Estimate the density from which N × d points were drawn, before a sensitivity thinned them.

    This is `Deposit(...).add(points, weights).fit(sensitivity, **options)`; the arguments are described there.
    The options are `lam`, `aspect`, `schatten`, `solver`, `tolerance`, `max_iterations`, `device` and `threads`.

    Raises:
        InputError: For bad input, with the cause and the remedy. Dropped points give a `UserWarning`.
    """
    gathered = Deposit(bounds, knots, boundary=boundary, degree=degree, quadrature=quadrature, seed=seed)
    return gathered.add(points, weights).fit(sensitivity, **options)
