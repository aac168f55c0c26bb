"""Runs several methods on four fifths of the events, scores them on the rest, and writes the comparison."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._backends.array.events import PROMPT
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._density.observed import FOLDS, Observed
from rdsrebin._density.scoring import Scoreboard
from rdsrebin._errors import InputError
from rdsrebin._io import comparison as tables
from rdsrebin._io.files import replacing
from rdsrebin._io.maps.truth import read_truth
from rdsrebin._io.results.names import stem_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Census
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.model.sensitivity import regridded
from rdsrebin._pipeline.output import spare_inputs
from rdsrebin._pipeline.steps import baselines
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.finishing import finished
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._pipeline.steps.methods import METHODS, true_events
from rdsrebin._pipeline.steps.oblique import oblique_frames, oblique_scan, placing_for
from rdsrebin._pipeline.steps.plan import Plan, make_plan
from rdsrebin._pipeline.steps.scatter import check_scatter, with_scatter
from rdsrebin._pipeline.steps.study import study_of
from rdsrebin._rebin.acquisition import Acquisition, Frame, Sampling
from rdsrebin._rebin.comparison import Comparison, Entry, Showing
from rdsrebin._rebin.oblique.images import ObliqueFrame
from rdsrebin._rebin.oblique.placing import Placing
from rdsrebin._rebin.results import Study
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import places_events
from rdsrebin._types import Array

CSV, JSON, FIGURE = "compare.csv", "compare.json", "compare.png"


def compare(settings: Settings, methods: Sequence[str], truth: Path | None, monitor: Monitor) -> Comparison:
    """Write all the files, or none. An earlier comparison is refused before the work, unless it may be replaced."""
    settings = replace(settings, recon=None)
    folder = settings.out or Path(f"{stem_of(settings.events[0])}_compared")
    names = [*([FIGURE] if settings.report else []), CSV, JSON]
    inputs = load_inputs(settings, monitor)
    check_scatter(settings, inputs, monitor)
    true = _truth_on_grid(truth, inputs, monitor) if truth else None
    spare_inputs(folder, (FIGURE, CSV, JSON), [*inputs.files, *([truth] if truth else [])])
    with ExitStack() as stack:
        path = {name: stack.enter_context(replacing(folder / name, settings.overwrite)) for name in reversed(names)}
        found = compare_methods(settings, inputs, methods, true, monitor)
        tables.write_csv(path[CSV], found)
        tables.write_json(path[JSON], found, settings, truth, monitor.warnings)
        if settings.report:
            from rdsrebin._io.report.comparison import draw_comparison

            draw_comparison(path[FIGURE], f"Methods compared on {settings.events[0].name}", found, monitor.warnings)
        elif settings.overwrite:
            (folder / FIGURE).unlink(missing_ok=True)  # it would show an earlier comparison
    monitor.notice(f"Wrote {folder} ({', '.join(names)}).")
    return found


def _truth_on_grid(path: Path, inputs: Inputs, monitor: Monitor) -> list[Array]:
    values, extent = read_truth(path, inputs.grid, inputs.frame_count, monitor)
    return [regridded(Backend(), frame, extent, inputs.grid) for frame in values]


_RIVALS = {**METHODS, "smoothing": baselines.smoothing}
_JUDGE = "judge"
"""The held-out events are counted in the bins of the output, and oblique ones are placed by a pilot of the others."""
_TRAINING_SHARE = FOLDS / (FOLDS + 1)
_LEAST_EVENTS = 100


@dataclass(frozen=True)
class _Attempt:
    """One method on one frame."""

    sinogram: Array
    """On the device, at the scale of all the events."""
    chosen: dict[str, Any]
    seconds: float


def compare_methods(
    settings: Settings, inputs: Inputs, methods: Sequence[str], truth: Sequence[Array] | None, monitor: Monitor
) -> Comparison:
    """`truth` has a sinogram for each frame or one for all, at any scale."""
    plans = _plans(settings, inputs, methods, monitor)
    frames = range(inputs.frame_count)
    nodes = max(plan.sampling.nodes.size for plan in plans.values())
    backend = backend_for(
        replace(settings, method="guided" if "guided" in methods else "rds"), inputs.grid, monitor, nodes
    )
    with backend.exclusive():
        # An event's fold follows from its place in the file, so every way of counting holds out the same events.
        counted, oblique = _acquisitions(backend, settings, plans, monitor)
        study = study_of(backend, settings, counted[_JUDGE], monitor)
        _require_events(inputs, counted[_JUDGE].census)

        board, errors = Scoreboard(backend, len(methods)), np.zeros(len(methods) + 1)
        chosen: list[list[Any]] = [[None] * len(frames) for _ in methods]
        seconds, most = np.zeros(len(methods)), 0.0
        for seen in _frames(counted):
            frame, binned = seen[_JUDGE].index, seen[_JUDGE].observed
            own = oblique(frame) if oblique else None
            attempts = [
                _attempt(backend, settings, m, plans[m], replace(seen[m], oblique=own), monitor) for m in methods
            ]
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
        plan = make_plan(host, replace(settings, method="histogram" if method == _JUDGE else method), inputs, monitor)
        inputs, plans[method] = plan.inputs, replace(plan, sampling=replace(plan.sampling, folds=FOLDS + 1))
    return plans


def _acquisitions(
    backend: Backend, settings: Settings, plans: dict[str, Plan], monitor: Monitor
) -> tuple[dict[str, Acquisition], Callable[[int], ObliqueFrame] | None]:
    """The events as each method counts them. Methods that count alike share one."""
    inputs, neediest = plans[_JUDGE].inputs, replace(settings, method="guided" if "guided" in plans else "rds")
    stream = plans[_JUDGE].sampling.stream(inputs, monitor)
    scan = oblique_scan(backend, neediest, inputs, stream, monitor)
    scan, scatter = with_scatter(settings, inputs, stream, scan, monitor)
    oblique, rough = oblique_frames(settings, scan), placing_for(replace(settings, method="rds"), scan, None)
    ways, counted = dict[tuple[Sampling, Placing | None], Acquisition](), {}
    for method, plan in plans.items():
        placing = rough if method == _JUDGE or places_events(replace(settings, method=method)) else None
        way = plan.sampling, placing_for(neediest, scan, oblique) if method == "guided" else placing
        if way not in ways:
            ways[way] = Acquisition(backend, inputs, way[0], range(inputs.frame_count), monitor, way[1], scatter)
        counted[method] = ways[way]
    return counted, oblique


def _require_events(inputs: Inputs, census: Census) -> None:
    if (prompts := census.events(PROMPT)) < _LEAST_EVENTS:
        name = inputs.source.facts.label
        raise InputError(f"{name}: {prompts} prompts cannot tell methods apart. Give at least {_LEAST_EVENTS}.")


def _frames(counted: dict[str, Acquisition]) -> Iterator[dict[str, Frame]]:
    """The frames that have events to fit, as each method saw them."""
    distinct = list(dict.fromkeys(counted.values()))
    for views in zip(*(acquisition.frames() for acquisition in distinct), strict=True):
        if all(_training(view.observed).total > 0 for view in views):
            yield {method: views[distinct.index(acquisition)] for method, acquisition in counted.items()}


def _training(observed: Observed) -> Observed:
    """All folds but the last, still apart, so that a method can hold some of them out in turn."""
    background = None if observed.background is None else _TRAINING_SHARE * observed.background
    return replace(
        observed, folds=observed.folds[:-1], sensitivity=_TRAINING_SHARE * observed.sensitivity, background=background
    )


def _attempt(backend: Backend, settings: Settings, method: str, plan: Plan, frame: Frame, monitor: Monitor) -> _Attempt:
    started, training, sensitivity = time.perf_counter(), _training(frame.observed), frame.sensitivity
    frame = replace(frame, observed=training, prompts=training.total)
    found = finished(backend, settings, plan, frame, _RIVALS[method](backend, settings, plan, frame, monitor), monitor)
    events = true_events(training, found) / _TRAINING_SHARE
    scale = events / max(float((found.sinogram * sensitivity).sum(dtype=np.float64)), 1e-30)
    chosen: dict[str, Any] = {}
    if spline := found.spline:
        chosen = {"lambda": spline.lam, "aspect": spline.aspect, "z_aspect": spline.z_aspect}
        chosen["knots"] = list(spline.model.coefficients.shape)
    chosen |= found.details
    chosen = {key: value for key, value in chosen.items() if value}
    return _Attempt(found.sinogram * np.float32(scale), chosen, time.perf_counter() - started)


def _scaled(truth: Array, study: Study, observed: Observed) -> Array:
    """The truth of a frame, at the scale that accounts for its true events."""
    seen = float((truth * study.sensitivity).sum(dtype=float))
    return truth * (float(observed.trues.sum(dtype=np.float64)) / seen if seen else 0.0)
