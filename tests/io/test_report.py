"""What the report and the closing lines derive from a result."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support.results import made_up_fit, made_up_study, store

from rdsrebin._backends.problem import Penalty
from rdsrebin._density.search import converted
from rdsrebin._io.report.curves import _smoothing, _valley
from rdsrebin._io.report.pictures import focus_of
from rdsrebin._io.results.wording import describe_counts
from rdsrebin._pet.geometry import Volume
from rdsrebin._pipeline.steps.images import place_image
from rdsrebin._rebin.results import Trial
from rdsrebin._settings import Settings


@pytest.mark.parametrize(
    ("old", "new", "scales"), [((16, 32), (64, 64), (3, 1)), ((5, 16, 32), (10, 16, 128), (0.5, 3, 1))]
)
def test_one_penalty_has_one_smoothing_on_any_knots(old, new, scales):
    def smoothing(knots, penalty):
        z_aspect = penalty.scales[0] if len(knots) == 3 else None
        return _smoothing(Trial(knots, penalty.lam, penalty.scales[-2], z_aspect, 0.0))

    penalty = Penalty(2.0, scales)
    assert smoothing(new, converted(penalty, old, new)) == pytest.approx(smoothing(old, penalty))


def test_the_valley_leaves_out_trials_above_it():
    points = [(0.25, 9), (0.5, 4), (0.7, 6), (1, 0), (1, 3), (2, 5)]
    assert _valley(points) == [(0.25, 9), (0.5, 4), (1, 0), (2, 5)]


def test_counts_add_up_over_frames_and_show_only_with_delayeds():
    summary = {"frames": [(0, 1), (1, 1)], "prompts": [900, 600], "delayed": [90, 10], "trues": [810.2, 590]}
    assert describe_counts(summary) == "1,500 prompts, 100 delayeds, 1,400 fitted trues"
    assert not describe_counts({"frames": None, "prompts": 5, "delayed": 0, "trues": 5})


def test_the_cuts_and_the_grey_scale_find_point_sources():
    values = np.random.default_rng(0).normal(0, 1, (120, 120, 90)).astype(np.float32)
    values[31, 91, 11], values[95, 20, 70] = 900, 800
    focus = focus_of(Volume(values, np.eye(4)))
    assert focus.cut == (31, 91, 11) and 400 < focus.top <= 900
    assert (focus.low[:2] <= (31, 20)).all() and (focus.high[:2] >= (95, 91)).all()


def test_z_has_the_images_sign_in_every_panel(tmp_path, monkeypatch):
    study, drawn = replace(made_up_study(5), patient_position="HFS"), {}
    fit = made_up_fit(study)
    hot = np.float32([1, 1, 1, 1, 50])[:, None, None]  # at z = 8 mm in the file, and −8 mm in the patient
    image = place_image(np.ones((5, 16, 16), np.float32) * hot, study.grid, "HFS")
    fit = replace(fit, sinogram=fit.sinogram * hot, counts=fit.counts * hot, image=image)
    monkeypatch.setattr(Figure, "draw", lambda figure, _: drawn.update({a.get_title("left"): a for a in figure.axes}))
    store(Settings(events=(tmp_path / "events.h5",), out=tmp_path / "out", recon="fbp"), study, [fit])
    profile = drawn["Axial profile"]
    z, counts = profile.lines[0].get_data()
    assert z[counts.argmax()] == -8 and "FBP, transverse, z = -8 mm" in drawn
    assert any("z = -8.0 mm" in text.get_text() for text in profile.figure.texts)
