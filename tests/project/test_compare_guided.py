"""scripts/compare_guided.py in its quick mode."""

from importlib import import_module
from pathlib import Path


def test_the_quick_comparison_puts_guided_ahead_of_smoothing(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    import_module("compare_guided").main(["--quick"])
    tables = capsys.readouterr().out
    row = next(line for line in tables.splitlines() if line.startswith("| Lesions"))
    smoothing, _, _, guided = map(float, row.split("|")[3:-1])
    assert guided < smoothing - 1
    assert "nan" not in tables
