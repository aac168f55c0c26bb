"""Made-up fits, for testing what stores and shows them."""

import time

import numpy as np

from rdsrebin._io.results.folder import claim
from rdsrebin._io.results.status import fingerprints, status_of
from rdsrebin._io.results.writer import Origin, write_result
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._rebin.results import FrameFit, SinogramModel, Study, Trial


def made_up_study(slices=1, frames=None):
    grid = SinogramGrid(12, 16, 50.0, slices, (-10.0, 10.0) if slices > 1 else None)
    sensitivity = np.random.default_rng(0).uniform(0.5, 1, grid.shape).astype(np.float32)
    sensitivity[..., :2] = 0
    return Study(
        grid=grid,
        sensitivity=sensitivity,
        unmeasured=sensitivity == 0,
        extrapolated=(sensitivity == 0) & (grid.s < -45),
        device="cpu",
        frames=frames and tuple((10.0 * number, 10.0) for number in range(frames)),
        events_read=1000,
        events_used=993,
        dropped={"not finite": 7},
        time_span_s=frames and (5.0, 5.0 + 10 * frames),
        count_rate=frames and (np.arange(10.0 * frames), np.full(10 * frames, 30.0)),
        image_units="counts/mm^2",
        patient_position=None,
        metadata={},
    )


def made_up_fit(study, seed=0, knots=(6, 8), guided=False):
    rng, grid = np.random.default_rng(seed), study.grid
    sinogram = rng.uniform(1, 5, grid.shape).astype(np.float32)
    expected = sinogram * study.sensitivity
    image = Volume(rng.random((16, 16, grid.slices), np.float32), np.diag([6.25, 6.25, 4.0, 1.0]))
    coefficients = rng.random((*grid.shape[:-2], *knots), np.float32)
    return FrameFit(
        sinogram=sinogram,
        counts=rng.poisson(expected).astype(np.float32),
        expected=expected,
        prompts=float(expected.sum()),
        delayed=0.0,
        trues=float(expected.sum()),
        model=SinogramModel(coefficients, 1, "flip", 1.5, np.inf, sinogram / 2 if guided else None),
        lam=2.0,
        aspect=1.5,
        iterations=3,
        residuals=(1.0, 0.1, 0.001),
        trials=tuple(Trial(knots, lam, 1.5, None, (lam - 2) ** 2) for lam in (1.0, 2.0, 4.0)),
        pilot=image.values if guided else None,
        correction=sinogram / 3 if guided else None,
        image=image,
    )


def store(settings, study, fits):
    with claim(settings.out) as output:
        old = status_of(settings.out, settings).files
        origin = Origin(time.perf_counter(), fingerprints(settings.events), study.grid)
        summary = write_result(output.staging, settings, study, fits, origin, Monitor())
        output.commit(old)
    return summary
