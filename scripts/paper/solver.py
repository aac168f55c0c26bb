"""The cost of a fit: the paper's adaptive step against a fixed one, and time against the number of samples."""

import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import stats

from paper.distributions import MIXTURES, SENSITIVITIES
from paper.estimators import BACKEND, Sample
from paper.run import Run, powers
from rdsrebin._backends.array.spline_fit import Hessian
from rdsrebin._backends.problem import Penalty, Problem
from rdsrebin._density.apgd import Apgd
from rdsrebin._density.estimate import Solver, solve
from rdsrebin._density.splines import Spline
from rdsrebin._types import Array

_PENALTY = Penalty(0.5, (1.0, 1.0))
_ITERATIONS = 100
_MOST_FOR_SCIPY = _LEAST_FOR_APGD = 10_000
"""Beyond these numbers of samples, each takes longer than all the rest together."""


def step_size(run: Run) -> None:
    """From the paper's start, all coefficients at −1, and from a flat density that has the right total."""
    mixture, count = MIXTURES["UGL"], min(10_000, run.sizes.most_samples)
    observed = Sample.draw(mixture, SENSITIVITIES["sU"], count, run.sizes.coarse_knots, run.rng).observed()
    spline, rows = Spline(observed.mesh), []
    problem = observed.problem(BACKEND, spline)
    objective = partial(_objective, problem, Hessian(BACKEND, problem))
    least = objective(solve(BACKEND, observed, spline, _PENALTY, Solver("admm", 1e-6)).coefficients)
    gaps, bounds = run.panels(1, 2, (4.8, 3.4))[0]
    for start, level, dashes in (("−1", -1.0, "-"), ("flat", np.log(count / observed.mesh.size), "--")):
        for kind, colour in (("adaptive", "C0"), ("fixed", "C3")):
            solver = Apgd(BACKEND, problem, np.full(observed.mesh.shape, level, np.float32), kind == "adaptive")
            steps = list(islice(solver.steps(_PENALTY), _ITERATIONS))
            gap = np.array([objective(step.coefficients) - least for step in steps])
            rows.append([kind, start, *gap[[9, 34, -1]], steps[-1].lipschitz])
            style = {"linestyle": dashes, "color": colour, "label": f"{kind} step, start {start}"}
            gaps.semilogy(np.arange(_ITERATIONS) + 1, np.maximum(gap, 1e-3), **style)
            bounds.plot(np.arange(_ITERATIONS) + 1, [step.lipschitz for step in steps], **style)
    gaps.set(title="Objective above ADMM's minimum", xlabel="iteration")
    bounds.set(title="Lipschitz bound, 1 / step", xlabel="iteration", ylim=(0, None))
    bounds.legend()
    header = ["Step", "Start", "After 10", "After 35", f"After {_ITERATIONS}", "Last bound"]
    run.table(f"Objective above its minimum: UGL, sU, {count:,} samples", header, rows, ".3g")


def _objective(problem: Problem, hessian: Hessian, coefficients: Array) -> float:
    xx, xy, yy = hessian(coefficients, _PENALTY).astype(float)
    nuclear, c = np.maximum(abs(xx + yy), np.hypot(xx - yy, 2 * xy)), coefficients.astype(float)
    return float((problem.weight * np.exp(np.minimum(c, 50)) - problem.counts * c + _PENALTY.lam * nuclear).sum())


def time_against_samples(run: Run) -> None:
    mixture, size, counts = MIXTURES["UGL"], run.sizes.knots[2], run.sizes.counts
    _timings(Sample.draw(mixture, SENSITIVITIES["sU"], counts[0], size, run.rng))  # loads the kernels
    timings = [_timings(Sample.draw(mixture, SENSITIVITIES["sU"], count, size, run.rng)) for count in counts]
    names = dict.fromkeys(name for timing in timings for name in timing)
    rows = [[name, *(timing.get(name, "") for timing in timings)] for name in names]
    run.table(f"CPU time (ms): UGL, sU, {size} × {size}", ["Samples", *powers(counts)], rows)
    (panel,) = run.panels(1, 1, (7.5, 3.8)).flat
    for name in names:
        panel.loglog(counts, [timing.get(name, np.nan) for timing in timings], ".-", label=name)
    panel.set(title=f"UGL, sU, {size} × {size}, one thread", xlabel="samples", ylabel="CPU time (ms)")
    panel.figure.legend(loc="outside right center")


def _timings(sample: Sample) -> dict[str, float]:
    density = sample.spline()
    chosen = {"lam": density.lam, "aspect": density.aspect}
    jobs: dict[str, Callable[[], Any]] = {
        "histogram": sample.histogram,
        "KDE, binned": sample.kde,
        "RDS, choosing λ": sample.spline,
        "RDS, given λ, ADMM": partial(sample.spline, **chosen),
        "RDS, evaluation": partial(sample.evaluated, density),
    }
    if len(sample.points) >= _LEAST_FOR_APGD:
        jobs["RDS, given λ, APGD"] = partial(sample.spline, **chosen, solver="apgd")
    if len(sample.points) <= _MOST_FOR_SCIPY:
        grid = sample.mixture.grid(sample.size).reshape(-1, 2).T
        jobs["KDE, SciPy"] = lambda: stats.gaussian_kde(sample.points.T)(grid)
    return {name: _milliseconds(job) for name, job in jobs.items()}


def _milliseconds(job: Callable[[], Any]) -> float:
    started = time.process_time()
    job()
    return 1000 * (time.process_time() - started)
