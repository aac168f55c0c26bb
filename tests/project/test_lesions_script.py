"""scripts/lesions.py on its smallest case."""

from importlib import import_module
from pathlib import Path


def test_a_sparse_plain_body_has_no_false_lesion(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    import_module("lesions").main(["false", "--seeds", "1"])
    assert "| gaps and attenuation | 1 | 0 |" in capsys.readouterr().out
