"""Runs several methods on four fifths of the events, and scores their sinograms on the rest."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdsrebin._backends.array.events import PROMPT
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._density.observed import FOLDS, Observed
from rdsrebin._density.scoring import Scoreboard
from rdsrebin._errors import InputError
from rdsrebin._monitor import Monitor
from rdsrebin._pet.acquisition import Acquisition, Sampling
from rdsrebin._pet.comparison import Comparison, Entry, Showing
from rdsrebin._pet.counting import Census
from rdsrebin._pet.inputs import Inputs
from rdsrebin._pet.results import Study
from rdsrebin._pipeline.steps import baselines
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.methods import METHODS, true_events
from rdsrebin._pipeline.steps.plan import Plan, make_plan
from rdsrebin._pipeline.steps.study import study_of
from rdsrebin._settings import Settings
from rdsrebin._types import Array

_RIVALS = {**METHODS, "smoothing": baselines.smoothing}
_JUDGE = "histogram"
"""The held-out events are counted as this method counts: in the bins of the output."""
_TRAINING_SHARE = FOLDS / (FOLDS + 1)
_LEAST_EVENTS = 100


@dataclass(frozen=True)
class _Attempt:
    """One method on one frame."""

    sinogram: Array
    """On the device, at the scale of all the events."""
    chosen: dict[str, Any]
    seconds: float


def contest(
    settings: Settings, inputs: Inputs, methods: Sequence[str], truth: Sequence[Array] | None, monitor: Monitor
) -> Comparison:
    """`truth` has a sinogram for each frame or one for all, at any scale."""
    plans = _plans(settings, inputs, methods, monitor)
    in_bins, frames = plans[_JUDGE].sampling, range(inputs.frame_count)
    nodes = max(plan.sampling.nodes.size for plan in plans.values())
    backend = backend_for(
        replace(settings, method="guided" if "guided" in methods else "rds"), inputs.grid, monitor, nodes
    )
    with backend.exclusive():
        # An event's fold follows from its place in the file, so every way of counting holds out the same events.
        samplings = dict.fromkeys(plan.sampling for plan in plans.values())
        counted = {way: Acquisition(backend, plans[_JUDGE].inputs, way, frames, monitor) for way in samplings}
        study = study_of(backend, settings, counted[in_bins], monitor)
        _require_events(inputs, counted[in_bins].census)

        board, errors = Scoreboard(backend, len(methods)), np.zeros(len(methods) + 1)
        chosen: list[list[Any]] = [[None] * len(frames) for _ in methods]
        seconds, most = np.zeros(len(methods)), 0.0
        for frame, observed in _frames(counted):
            binned, sensitivity = observed[in_bins], counted[in_bins].sensitivity
            attempts = [_attempt(backend, settings, m, plans[m], observed, sensitivity, monitor) for m in methods]
            board.add(binned.held_out(FOLDS), [attempt.sinogram for attempt in attempts])
            sinograms = [backend.to_host(attempt.sinogram) for attempt in attempts]
            true = None if truth is None else _scaled(truth[frame % len(truth)], study, binned)
            if true is not None:
                errors += [np.square(f - true, dtype=float)[~study.extrapolated].sum() for f in (*sinograms, 0)]
            for k, attempt in enumerate(attempts):
                chosen[k][frame] = attempt.chosen
                seconds[k] += attempt.seconds
            if binned.total > most:
                most, showing = binned.total, Showing(frame, backend.to_host(binned.counts), sinograms, true)

    decibels = (10 * np.log10(errors[:-1] / errors[-1])).tolist() if errors[-1] else [None] * len(methods)
    rows = zip(methods, board.likelihood(), board.squared_error(), decibels, seconds.tolist(), chosen, strict=True)
    return Comparison(study, round(board.events), [Entry(*row) for row in rows], showing)


def _plans(settings: Settings, inputs: Inputs, methods: Sequence[str], monitor: Monitor) -> dict[str, Plan]:
    """Each method's plan as `fit` makes it, but with one more fold."""
    host, plans = choose_backend(settings.threads), {}
    for method in dict.fromkeys((_JUDGE, *methods)):
        plan = make_plan(host, replace(settings, method=method), inputs, monitor)
        inputs, plans[method] = plan.inputs, replace(plan, sampling=replace(plan.sampling, folds=FOLDS + 1))
    return plans


def _require_events(inputs: Inputs, census: Census) -> None:
    if (prompts := census.events(PROMPT)) < _LEAST_EVENTS:
        name = inputs.source.facts.label
        raise InputError(f"{name}: {prompts} prompts cannot tell methods apart. Give at least {_LEAST_EVENTS}.")


def _frames(counted: dict[Sampling, Acquisition]) -> Iterator[tuple[int, dict[Sampling, Observed]]]:
    """The frames that have events to fit, as each way of counting saw them."""
    for views in zip(*(acquisition.frames() for acquisition in counted.values()), strict=True):
        if all(_training(observed).total > 0 for _, observed in views):
            yield views[0][0], {way: observed for way, (_, observed) in zip(counted, views, strict=True)}


def _training(observed: Observed) -> Observed:
    """All folds but the last, still apart, so that a method can hold some of them out in turn."""
    background = None if observed.background is None else _TRAINING_SHARE * observed.background
    return replace(observed, folds=observed.folds[:-1], weight=_TRAINING_SHARE * observed.weight, background=background)


def _attempt(
    backend: Backend,
    settings: Settings,
    method: str,
    plan: Plan,
    observed: dict[Sampling, Observed],
    sensitivity: Array,
    monitor: Monitor,
) -> _Attempt:
    started, training = time.perf_counter(), _training(observed[plan.sampling])
    found = _RIVALS[method](backend, settings, plan, training, monitor)
    events = true_events(training, found) / _TRAINING_SHARE
    scale = events / max(float((found.sinogram * sensitivity).sum(dtype=np.float64)), 1e-30)
    fields = found.fields
    chosen = {"lambda": fields.get("lam"), "aspect": fields.get("aspect"), "z_aspect": fields.get("z_aspect")}
    chosen |= {"knots": "model" in fields and list(fields["model"].coefficients.shape), **fields.get("details", {})}
    chosen = {key: value for key, value in chosen.items() if value}
    return _Attempt(found.sinogram * np.float32(scale), chosen, time.perf_counter() - started)


def _scaled(truth: Array, study: Study, observed: Observed) -> Array:
    """The truth of a frame, at the scale that accounts for its true events."""
    seen = float((truth * study.sensitivity).sum(dtype=float))
    return truth * (float(observed.trues.sum(dtype=np.float64)) / seen if seen else 0.0)
