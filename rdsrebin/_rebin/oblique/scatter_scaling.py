"""How much of each simulated part of the scatter the events hold.

In groups of cells, prompts − randoms − trues = Σ amount · part, by weighted least squares. A group's variance is that
of counting, plus the doubt about its trues, which is large wherever the body could send any. So the weight of a LOR
falls smoothly as it enters the body.

The LORs outside hold only the scatter's tails. A scanner that accepts more scatter than it should has raised those
more than the middle, so one factor would overshoot. What is fitted is instead the lower edge of the energy window, in
steps. There may be few such LORs, and the simulation is least certain there, so it keeps its own level unless they
clearly ask for another: the estimate is the posterior mean under a prior that is either narrow, for a scanner that is
as described, or wide. The activity beyond an end has that just inside as its prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsrebin._pet.model.lors import Lors
from rdsrebin._types import Array

_GROUPS = 8
"""Of views, and of heights."""
_PRIORS, _PRIOR_SHARES = np.array([0.015, 0.25]), np.array([0.7, 0.3])
"""The standard deviations of the scale's log, and their chances."""
_SHAPE_ERROR, _TAIL_ERROR = 0.03, 0.012
"""The simulation's error on a LOR: over its own scatter, and over the greatest at any s."""
_TRUES_DOUBT = 3.0
_OUTLIER = 0.6
"""Over the scatter. A greater excess of prompts is activity outside the µ-map, and counts less and less."""
_MOST_STEPS = 2.0
"""At a time."""
_LIMITS = (0.5, 1.7)
"""Of the scale."""


@dataclass(frozen=True)
class Scaling:
    amounts: Array
    """Of each part."""
    steps: float
    activity: float
    """What the image must be multiplied by to explain the rest of the events."""
    scale: float
    """The scatter of the image, over that in the stated window."""
    doubt: float
    """The standard deviation with which the events tell the scale."""
    misfit: float
    """The root mean square of what is left on the LORs that miss the body, beyond its noise and over their scatter."""


def fit_amounts(
    lors: Lors,
    counts: tuple[Array, Array, Array, Array],
    parts: Sequence[Array],
    beyond: Sequence[tuple[float, float]],
    steps: float,
    event_weight: float,
) -> Scaling:
    """Arrays are counts on the cells.

    Args:
        counts: the prompts less the randoms; the randoms, smoothed, since weights that shared their noise would bias
            the fit; the trues of an image; and those of the usual activity throughout the body.
        parts: the scatter of the image at `steps` and at one step more, then that of unit activity beyond each end.
        beyond: the mean and standard deviation of the latter's amounts, at the image's scale.
    """
    events, randoms, trues, reach = (_grouped(lors, values) for values in counts)
    design, net = np.array([_grouped(lors, part) for part in parts]), float(events.sum())
    design[1] -= design[0]
    totals, (expected, spread) = design.sum(axis=1), np.array([(1, 1), (0, 10), *beyond]).T
    if not (net > 0 and totals[0] > 0):
        return Scaling(np.zeros(len(parts)), 0.0, 0.0, 1.0, 1.0, 0.0)
    activity, growth = net / (trues.sum() + expected @ totals), np.log1p(totals[1] / totals[0])
    amounts = activity * expected
    for _ in range(6):
        scatter, measured = np.maximum(amounts @ design, 0), events - activity * trues
        peak = np.repeat(scatter.reshape(-1, lors.image.size).max(axis=1), lors.image.size)
        noise = event_weight * (scatter + 2 * randoms + activity * trues + event_weight)
        error = np.hypot(_SHAPE_ERROR * scatter, _TAIL_ERROR * peak)
        variance = noise + error**2 + (_TRUES_DOUBT * activity * reach) ** 2
        excess = np.maximum(measured - scatter, 0) ** 2 / (9 * variance + (_OUTLIER * scatter) ** 2)
        weighted, precision = design[1:] / (variance * (1 + excess**2)), 1 / (activity * spread[1:] + 1e-15) ** 2
        matrix = weighted @ design[1:].T + np.diag(precision)
        target = weighted @ (measured - activity * design[0]) + precision * activity * expected[1:]
        influence = np.linalg.inv(matrix)[0] / activity
        # The simulation's errors do not average out over the LORs.
        doubt = growth * np.hypot(np.sqrt(influence[0] / activity), weighted[0] @ error / matrix[0, 0] / activity)
        log_scale = np.clip(_shrunk(growth * (steps + influence @ target), doubt), *np.log(_LIMITS))
        further = float(np.clip(log_scale / growth - steps, -_MOST_STEPS, _MOST_STEPS))
        amounts[:2] = activity, activity * further
        for k in list(range(1, len(matrix))) * 8:
            amounts[k + 1] = max(amounts[k + 1] + (target[k] - matrix[k] @ amounts[1:]) / matrix[k, k], 0)
        activity = max(net - amounts[2:] @ totals[2:], 0.1 * net) / (trues.sum() + totals[0] + further * totals[1])
    amounts[0] -= amounts[1]
    tails = activity * reach < 0.05 * scatter
    left = ((measured - scatter) ** 2 - noise - (3 * error) ** 2)[tails].sum() - 4 * np.sqrt(
        2 * (noise[tails] ** 2).sum()
    )
    misfit = np.sqrt(max(left, 0) / ((scatter[tails] ** 2).sum() + 1e-30))
    return Scaling(
        amounts,
        steps + further,
        float(activity),
        float(np.exp(growth * (steps + further))),
        float(doubt),
        float(misfit),
    )


def _shrunk(deviation: float, doubt: float) -> float:
    """The posterior mean of a deviation that is measured with this standard deviation."""
    variances = _PRIORS**2 + doubt**2
    logs = np.log(_PRIOR_SHARES) - (np.log(variances) + deviation**2 / variances) / 2
    return deviation * float(np.average(_PRIORS**2 / variances, weights=np.exp(logs - logs.max())))


def _grouped(lors: Lors, values: Array) -> Array:
    """Flat sums over all slopes, and over neighbouring views and heights."""
    members = lors.rows[2] * _GROUPS // lors.image.slices == np.arange(_GROUPS)[:, None]
    return (members @ values.reshape(_GROUPS, -1, *values.shape[1:]).sum(axis=1, dtype=np.float64)).ravel()
