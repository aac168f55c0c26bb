"""Errors on the test densities: against the number of samples, in pictures, and against the degree."""

import numpy as np

from paper.distributions import MIXTURES, SENSITIVITIES
from paper.estimators import Sample
from paper.run import Run, decibels, powers
from rdsrebin._types import Array

_METHODS = ("histogram", "KDE", "tuned smoothing", "RDS, automatic")
_PICTURED = (("GG", 5_000), ("UGL", 5_000), ("UGL", 500_000))


def against_samples(run: Run, ndim: int) -> None:
    counts, gains = run.sizes.counts, []
    name, axes = {2: "UGL", 3: "GG3"}[ndim], run.panels(1, len(SENSITIVITIES), (5, 3.6))
    for panel, seen in zip(axes.flat, SENSITIVITIES, strict=True):
        mixture, size, title = MIXTURES[name], run.sizes.knots[ndim], f"{name}, {seen}"
        truth, errors = mixture.on_grid(size), np.zeros((len(_METHODS), len(counts)))
        for k, count in enumerate(counts):
            sample = Sample.draw(mixture, SENSITIVITIES[seen], count, size, run.rng)
            errors[:, k] = _errors(sample, truth)
        rows = [[method, *row] for method, row in zip(_METHODS, errors, strict=True)]
        run.table(f"MSE (dB): {title}", ["Samples", *powers(counts)], rows)
        gains.append([title, *(errors[1] - errors)[[0, 2, 3]].mean(axis=1, where=np.array(counts) >= 1000)])
        panel.semilogx(counts, errors.T, ".-", label=_METHODS)
        panel.set(title=title, xlabel="samples", ylabel="MSE (dB)")
        panel.grid(alpha=0.3)
    axes[0, 0].figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(_METHODS))
    run.table("Mean gain over KDE from 1e3 samples on (dB)", ["Case", _METHODS[0], *_METHODS[2:]], gains)


def _errors(sample: Sample, truth: Array) -> list[float]:
    estimates = (sample.histogram(), sample.kde(), sample.smoothing(), sample.evaluated(sample.spline()))
    return [decibels(estimate, truth) for estimate in estimates]


def pictures(run: Run) -> None:
    size, rows = run.sizes.knots[2], []
    for panels, (name, count) in zip(run.panels(len(_PICTURED), 4, (3.2, 2.1)), _PICTURED, strict=True):
        mixture, count = MIXTURES[name], min(count, run.sizes.most_samples)
        sample, truth = Sample.draw(mixture, SENSITIVITIES["sS"], count, size, run.rng), mixture.on_grid(size)
        estimates = {"histogram": sample.histogram(), "KDE": sample.kde(), "RDS": sample.evaluated(sample.spline())}
        rows.append([f"{name}, sS, {count:,}", *(decibels(values, truth) for values in estimates.values())])
        titles = [
            rows[-1][0],
            *(f"{method}, {error:.1f} dB" for method, error in zip(estimates, rows[-1][1:], strict=True)),
        ]
        for panel, title, values in zip(panels, titles, (truth, *estimates.values()), strict=True):
            panel.imshow(
                values.T, origin="lower", extent=np.ravel(mixture.bounds), vmin=0, vmax=1.1 * truth.max(), aspect="auto"
            )
            panel.set(title=title)
    run.table("MSE (dB) of single samples", ["Case", *estimates], rows)


def against_degree(run: Run) -> None:
    mixture, counts, size, degrees = MIXTURES["GG"], run.sizes.counts, run.sizes.knots[2], (0, 1, 2, 3)
    truth, knots = mixture.on_grid(size), run.sizes.coarse_knots
    samples = [Sample.draw(mixture, SENSITIVITIES["sU"], count, size, run.rng) for count in counts]
    errors = [[decibels(s.evaluated(s.spline(knots, degree=degree)), truth) for s in samples] for degree in degrees]
    title = f"GG, sU, {knots} × {knots} knots"
    rows = [[f"degree {degree}", *row] for degree, row in zip(degrees, errors, strict=True)]
    run.table(f"MSE (dB) by degree: {title}", ["Samples", *powers(counts)], rows)
    (panel,) = run.panels(1, 1, (5, 3.6)).flat
    panel.semilogx(counts, np.transpose(errors), ".-", label=[row[0] for row in rows])
    panel.set(title=title, xlabel="samples", ylabel="MSE (dB)")
    panel.legend()
