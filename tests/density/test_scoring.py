import numpy as np
import pytest
from scipy import stats

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.mesh import Axis, Mesh
from rdsrebin._density.observed import Observed
from rdsrebin._density.scoring import Margin, Scoreboard

X = np.linspace(0, 1, 300, dtype=np.float32)
TRUTH, WEIGHT, BACKGROUND = 20 + 10 * np.sin(9 * X), 0.3 + X, 4 + 0 * X
WRONG = TRUTH * (1.1 + 0.3 * np.cos(20 * X))


def scored(*sets_of_counts, rivals=(WRONG, TRUTH), event_weight=1.0):
    board = Scoreboard(Backend(), len(rivals))
    for counts in sets_of_counts:
        fields = np.float32(event_weight * counts[None]), WEIGHT, event_weight * BACKGROUND
        board.add(Observed(Mesh((Axis(300, "constant"),)), *fields, event_weight), [event_weight * f for f in rivals])
    return board


def draws(count):
    return np.random.default_rng(0).poisson(WEIGHT * TRUTH + BACKGROUND, (count, 300))


@pytest.mark.parametrize("event_weight", [1.0, 5.0])
def test_the_likelihood_is_poissons_and_adds_over_frames(event_weight):
    wrong, right = (stats.poisson(WEIGHT * f + BACKGROUND).logpmf(draws(2)).sum() for f in (WRONG, TRUTH))
    behind, best = scored(*draws(2), event_weight=event_weight).likelihood()
    assert behind.value == pytest.approx(right - wrong, rel=0.005)
    assert best == Margin(0, 0)


def test_the_squared_error_is_unbiased_and_standard_errors_match_the_scatter():
    boards = [scored(counts) for counts in draws(400)]
    excess = (WEIGHT * (WRONG - TRUTH) ** 2).sum() / (WEIGHT * TRUTH**2).sum()
    assert np.mean([board.squared_error()[0].value for board in boards]) == pytest.approx(excess, rel=0.02)
    for margins in ([board.squared_error()[0] for board in boards], [board.likelihood()[0] for board in boards]):
        assert np.std([margin.value for margin in margins]) == pytest.approx(margins[0].standard_error, rel=0.12)
