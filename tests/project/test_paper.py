"""scripts/reproduce_paper.py in its quick mode, and the test densities that it draws from."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.small_scan import write_scan


@pytest.fixture
def script(cli, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return import_module("reproduce_paper")


def row(name, label):
    line = next(
        line for line in Path(f"out/{name}.md").read_text("utf-8").splitlines() if line.startswith(f"| {label}")
    )
    return [float(number) for number in re.findall(r"(?<=\| )-?[\d.]+(?= \|)", line)]


def test_every_experiment_runs_in_quick_mode(script):
    write_scan()
    np.save("brain.npy", np.pad(np.arange(36.0).reshape(6, 6), 2))
    files = ["--brain", "brain.npy", "--scan", "events.h5", "--sensitivity", "sens.npy"]
    assert script.main(["--quick", "--out", "out", *files]) == 0
    for name in script.EXPERIMENTS:
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert not re.search(r"\b(nan|inf)\b", Path(f"out/{name}.md").read_text("utf-8"))
    assert row("samples-2d", "RDS, automatic")[-1] < row("samples-2d", "KDE")[-1]
    assert all(np.less(row("gaussians", "rds"), row("gaussians", "histogram"))[:2])  # the sinogram and its FBP


def test_an_experiment_without_its_file_is_refused(script, capsys):
    with pytest.raises(SystemExit, match="2"):
        script.main(["brain", "--quick"])
    assert "needs --brain" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["UGL", "GG3"])
def test_samples_follow_the_density_times_the_sensitivity(script, name):
    distributions = import_module("paper.distributions")
    mixture, thinning = distributions.MIXTURES[name], distributions.SENSITIVITIES["sS"]
    density = mixture.on_grid(120)
    assert density.mean() * np.prod(np.diff(mixture.bounds)) == pytest.approx(1, rel=1e-3)
    seen = (density * thinning(mixture.grid(120))).reshape((4, 30) * density.ndim)
    seen = seen.sum(axis=tuple(range(1, seen.ndim, 2)))
    counts = np.histogramdd(mixture.sample(50_000, thinning, np.random.default_rng(0)), 4, mixture.bounds)[0]
    assert stats.chisquare(counts.ravel(), 50_000 * seen.ravel() / seen.sum()).pvalue > 1e-3
