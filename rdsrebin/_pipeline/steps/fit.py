"""From opened inputs to fitted frames: count the events, fit each frame, and reconstruct it if asked."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._monitor import FRAMES, Monitor
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pipeline.steps.device import backend_for
from rdsrebin._pipeline.steps.images import add_image
from rdsrebin._pipeline.steps.kernels import expect_kernels
from rdsrebin._pipeline.steps.methods import fit_frame
from rdsrebin._pipeline.steps.oblique import oblique_frames, oblique_scan, placing_for
from rdsrebin._pipeline.steps.plan import make_plan
from rdsrebin._pipeline.steps.scatter import scatter_of_frame, with_scatter
from rdsrebin._pipeline.steps.study import study_of
from rdsrebin._rebin.acquisition import Acquisition
from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._settings import Settings
from rdsrebin._settings.schema import DEFAULTS

_OF_THE_METHOD = ("method", "lam", "aspect", "z_aspect", "knots", "degree", "quadrature", "boundary")


def fit_study(
    settings: Settings, inputs: Inputs, monitor: Monitor, only: Sequence[int] | None = None
) -> tuple[Study, Iterator[FrameFit]]:
    """The account of the whole acquisition, and the fits of its frames (or `only` some), each made when asked for."""
    expect_kernels(settings, inputs)
    host = choose_backend(settings.threads)
    wanted = range(inputs.frame_count) if only is None else only
    with host.exclusive():
        # What to fit, and on which device.
        with monitor.timed("read"):
            plan = make_plan(host, settings, inputs, monitor)
            backend = backend_for(settings, inputs.grid, monitor, plan.sampling.nodes.size)
            stream = plan.sampling.stream(plan.inputs, monitor)
            scan = oblique_scan(backend, settings, plan.inputs, stream, monitor)
        scan, scatter = with_scatter(settings, plan.inputs, stream, scan, monitor)
        # Events to counts on (z, θ, s). An oblique event takes its z from a pilot image, or else from its mid-point.
        oblique = oblique_frames(settings, scan)
        placing = placing_for(settings, scan, oblique)
        acquisition = Acquisition(backend, plan.inputs, plan.sampling, wanted, monitor, placing, scatter)
        study = study_of(backend, settings, acquisition, monitor)
        for_image = _for_em_tv(host, settings, inputs, acquisition) if settings.recon == "em-tv" and not scan else None

    def fits() -> Iterator[FrameFit]:
        frames, others = acquisition.frames(), for_image and for_image.frames()
        for done, index in enumerate(wanted):
            if study.frames:
                monitor.progress(FRAMES, done, len(wanted))
            with backend.exclusive():
                # Counts to a sinogram, and that or the events to an image.
                frame = replace(next(frames), oblique=oblique and oblique(index))
                fit = fit_frame(backend, settings, plan, frame, monitor)
                if scatter:
                    fit = replace(fit, scatter=scatter_of_frame(backend, scatter, plan.inputs, index, monitor))
                with monitor.timed("recon"):
                    fit = add_image(fit, study, index, settings, backend, monitor, next(others) if others else frame)
                if settings.bootstrap:
                    from rdsrebin._pipeline.steps.bootstrap import add_deviation

                    fit = add_deviation(fit, study, frame, plan, settings, backend, monitor)
            del frame
            yield fit

    return study, fits()


def _for_em_tv(host: Backend, settings: Settings, inputs: Inputs, fitted: Acquisition) -> Acquisition | None:
    """The events as the default fit counts them, so that the image does not depend on the method or its spline.

    None if they are counted so already. What there is to say about them has been said, so the monitor is a quiet one.
    """
    usual = {name: getattr(DEFAULTS, name) for name in _OF_THE_METHOD}
    plan = make_plan(host, replace(settings, **usual), inputs, Monitor())
    if plan.sampling == fitted.sampling:
        return None
    return Acquisition(fitted.backend, plan.inputs, plan.sampling, fitted.wanted, fitted.monitor, None, fitted.scatter)
