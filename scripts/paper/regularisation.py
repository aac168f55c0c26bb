"""What λ does: to the error, and to the Hessian of the log-density."""

import numpy as np

from paper.distributions import MIXTURES, SENSITIVITIES, Mixture, laplace, uniform
from paper.estimators import Sample
from paper.run import Run, decibels

_COUNTS = (100, 1_000, 10_000)
_STRAIGHT = 1e-3
"""A second difference of the log-density below this counts as none."""


def against_lambda(run: Run) -> None:
    mixture, size, lambdas, rows = MIXTURES["UGL"], run.sizes.knots[2], np.array(run.sizes.lambdas), []
    truth, axes = mixture.on_grid(size), run.panels(1, len(_COUNTS), sharey=True)[0]
    for panel, count in zip(axes, _COUNTS, strict=True):
        sample = Sample.draw(mixture, SENSITIVITIES["sU"], min(count, run.sizes.most_samples), size, run.rng)
        for knots in run.sizes.coarse_knots * np.arange(1, 4):
            fits = (sample.spline(knots, lam=lam, aspect=1) for lam in lambdas)
            errors = np.array([decibels(sample.evaluated(fit), truth) for fit in fits])
            near = lambdas[errors < errors.min() + 1]
            span, lost = f"{near[0]:g} to {near[-1]:g}", errors[-1] - errors.min()
            rows.append([len(sample.points), knots, f"{lambdas[errors.argmin()]:g}", errors.min(), span, lost])
            panel.semilogx(lambdas, errors, ".-", label=f"{knots} × {knots} knots")
        panel.set(title=f"UGL, sU, {len(sample.points):,} samples", xlabel="λ")
        panel.grid(alpha=0.3)
    axes[0].set(ylabel="MSE (dB)")
    axes[-1].legend()
    header = ["Samples", "Knots an axis", "Best λ", "MSE (dB)", "λ within 1 dB", f"Lost at λ = {lambdas[-1]:g} (dB)"]
    run.table("The effect of λ: UGL, sU, aspect 1", header, rows)


def sparsity(run: Run) -> None:
    """A Laplace density along the first axis, whose logarithm has one kink, and a second where it wraps."""
    mixture, size = Mixture([(-5, 5), (-5, 5)], [laplace((0,), (3,)) + uniform((-5, 5))]), run.sizes.coarse_knots
    sample = Sample.draw(mixture, SENSITIVITIES["sU"], min(10_000, run.sizes.most_samples), size, run.rng)
    x, middle, rows = mixture.centres(size)[0], size // 2, []
    logarithm, density = run.panels(1, 2, (4.8, 3.4))[0]
    for lam in (0.01, 0.1, 1, 10):
        c = sample.spline(lam=lam, aspect=1, tolerance=2e-5, max_iterations=20_000).coefficients
        bends = [abs(np.roll(c, 1, axis) - 2 * c + np.roll(c, -1, axis)) > _STRAIGHT for axis in (0, 1)]
        rows.append([f"{lam:g}", *(100 * bent.mean() for bent in bends), f"{bends[0][:, middle].sum()} of {size}"])
        (line,) = logarithm.plot(x, c[:, middle], linewidth=1, label=f"λ = {lam:g}")
        logarithm.plot(x[bends[0][:, middle]], c[bends[0][:, middle], middle], ".", color=line.get_color())
        density.plot(x, np.exp(c[:, middle]), linewidth=1)
    density.plot(x, mixture.on_grid(size)[:, middle], "k:", label="truth")
    logarithm.set(title="A slice of the spline; dots where it bends", xlabel="x", ylabel="log density")
    density.set(title="The same slice of the density", xlabel="x", ylabel="density")
    logarithm.legend()
    density.legend()
    run.table("Knots at which the spline bends", ["λ", "Along x (%)", "Along y (%)", "In one slice along x"], rows)
