"""From opened inputs to fitted frames: count the events, fit each frame, and reconstruct it if asked."""

from collections.abc import Iterator, Sequence

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._monitor import FRAMES, Monitor
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.images import add_image
from rdsrebin._pipeline.steps.methods import fit_frame
from rdsrebin._pipeline.steps.plan import Plan, make_plan
from rdsrebin._pipeline.steps.study import study_of
from rdsrebin._rebin.acquisition import Acquisition
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings


def fit_study(
    settings: Settings, inputs: Inputs, monitor: Monitor, only: Sequence[int] | None = None
) -> tuple[Study, Iterator[FrameFit]]:
    """The account of the whole acquisition, and the fits of its frames (or `only` some), each made when asked for."""
    host = choose_backend(settings.threads)
    wanted = range(inputs.frame_count) if only is None else only
    with monitor.timed("read"), host.exclusive():
        plan = make_plan(host, settings, inputs, monitor)
        backend = backend_for(settings, inputs.grid, monitor, plan.sampling.nodes.size)
        acquisition = Acquisition(backend, plan.inputs, plan.sampling, wanted, monitor)
        study = study_of(backend, settings, acquisition, monitor)
    return study, _fits(backend, settings, plan, acquisition, study, monitor)


def _fits(
    backend: Backend, settings: Settings, plan: Plan, acquisition: Acquisition, study: Study, monitor: Monitor
) -> Iterator[FrameFit]:
    for done, frame in enumerate(acquisition.frames()):
        if study.frames:
            monitor.progress(FRAMES, done, len(acquisition.wanted))
        with backend.exclusive():
            fit = fit_frame(backend, settings, plan, frame, monitor)
            with monitor.timed("recon"):
                fit = add_image(fit, study, frame.index, settings, backend, monitor, frame)
        del frame
        yield fit
