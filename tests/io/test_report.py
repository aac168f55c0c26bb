"""What the report and the closing lines derive from a result."""

import pytest

from rdsrebin._backends.problem import Penalty
from rdsrebin._density.search import converted
from rdsrebin._io.report.curves import _smoothing, _valley
from rdsrebin._io.results.wording import describe_counts
from rdsrebin._rebin.results import Trial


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
