"""A comparison of methods as text, CSV and JSON."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rdsrebin._density.scoring import Margin
from rdsrebin._io import versions
from rdsrebin._io.results.status import essential
from rdsrebin._rebin.comparison import Comparison, Entry
from rdsrebin._settings import Settings
from rdsrebin._version import __version__
from rdsrebin._wording import dimensions, filled, table

_WORDS = {
    "lambda": "λ {}",
    "aspect": "aspect {}",
    "z_aspect": "z aspect {}",
    "knots": "{} knots",
    "pilot_tv_weight": "TV weight {}",
    "histogram_bins": "{} bins",
    "z_mm": "σz {} mm",
    "theta_deg": "σθ {}°",
    "s_mm": "σs {} mm",
}
"""The choices that the table shows."""


def as_text(comparison: Comparison, width: int) -> str:
    entries, frame = comparison.entries, comparison.showing.frame
    columns = {
        "Method": [entry.method for entry in entries],
        "Likelihood lost": [margin_text(entry.likelihood) for entry in entries],
        "Excess error (%)": [margin_text(entry.squared_error, 100) for entry in entries],
        "Truth (dB)": [f"{entry.truth_error_db:.2f}" for entry in entries if entry.truth_error_db is not None],
        "Time (s)": [f"{entry.seconds:.2f}" for entry in entries],
        f"Chosen in frame {frame + 1}" if comparison.study.frames else "Chosen": [
            _choices(entry.chosen[frame]) for entry in entries
        ],
    }
    rows = zip(*([title, *cells] for title, cells in columns.items() if cells), strict=True)
    return "\n".join([*table(list(rows), width), "", filled(legend(comparison), width)])


def legend(comparison: Comparison) -> str:
    return (
        f"Scored on {comparison.held_out_events:,} events that no method saw. Lower is better; ± is a standard error."
    )


def margin_text(margin: Margin, factor: float = 1.0) -> str:
    """To the second digit of its standard error."""
    if not (margin.value or margin.standard_error):
        return "best"
    digits = max(1 - int(f"{factor * margin.standard_error:e}".partition("e")[2]), 0)
    return f"{factor * margin.value:,.{digits}f} ± {factor * margin.standard_error:,.{digits}f}"


def write_csv(path: Path, comparison: Comparison) -> None:
    rows = [_scores(entry) for entry in comparison.entries]
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


def write_json(
    path: Path, comparison: Comparison, settings: Settings, truth: Path | None, warnings: Sequence[str]
) -> None:
    study = comparison.study
    counts = {"read": study.events_read, "used": study.events_used, "held_out": comparison.held_out_events}
    content = {
        "format_version": versions.VERSIONS[versions.COMPARISON],
        "version": __version__,
        "events": {**counts, "dropped": study.dropped},
        "methods": [
            {**_scores(entry), "chosen": entry.chosen if study.frames else entry.chosen[0]}
            for entry in comparison.entries
        ],
        "shape": study.grid.shape,
        "radius_mm": study.grid.radius_mm,
        "device": study.device,
        "truth": truth and str(truth),
        "warnings": list(warnings),
        "settings": {key: value for key, value in essential(settings).items() if key != "method"},
    }
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")


def _choices(chosen: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        return dimensions(value) if isinstance(value, list) else f"{value:.3g}"

    flat = chosen | chosen.get("kernel_sd", {})
    return ", ".join(words.format(text(flat[key])) for key, words in _WORDS.items() if key in flat)


def _scores(entry: Entry) -> dict[str, Any]:
    return {
        "method": entry.method,
        "likelihood_lost": entry.likelihood.value,
        "likelihood_lost_se": entry.likelihood.standard_error,
        "excess_error_percent": 100 * entry.squared_error.value,
        "excess_error_percent_se": 100 * entry.squared_error.standard_error,
        "truth_error_db": entry.truth_error_db,
        "seconds": round(entry.seconds, 4),
    }
