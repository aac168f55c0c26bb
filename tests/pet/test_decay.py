import numpy as np
import pytest

from rdsrebin._errors import InputError
from rdsrebin._pet.decay import decay_factor, half_life_of


@pytest.mark.parametrize("name", ["F-18", "f18", "18F", "^18F", "18-f"])
def test_spellings_of_a_nuclide(name):
    assert half_life_of(name) == pytest.approx(6586.2)


def test_an_unknown_nuclide_names_the_remedy():
    with pytest.raises(InputError, match=r"Tc-99m.*F-18.*--half-life"):
        half_life_of("Tc-99m")


def test_the_factor_undoes_the_mean_decay_over_a_frame():
    times = np.linspace(100, 400, 100_001)
    assert decay_factor(120, 100, 300) == pytest.approx(1 / np.mean(0.5 ** (times / 120)), rel=1e-4)
    assert decay_factor(120, 240, 0) == pytest.approx(4)
