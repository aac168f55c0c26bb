"""The few lines that close a run."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsrebin._cli.console import say
from rdsrebin._io.results.wording import (
    describe_counts,
    describe_events,
    describe_fit,
    describe_grid,
    describe_resolution,
    describe_scatter,
)

if TYPE_CHECKING:
    from rdsrebin._pipeline.output import Outcome


def print_outcome(outcome: "Outcome") -> None:
    if outcome.up_to_date:
        say(f"{outcome.folder} is up to date.")
    else:
        print_summary(outcome.summary, outcome.folder)


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    files = [name for name in summary["files"] if name not in ("run.yaml", "summary.json")]
    say(f"Events:   {describe_events(summary)}", indent=10)
    if counts := describe_counts(summary):
        say(f"Counts:   {counts}", indent=10)
    if scatter := describe_scatter(summary):
        say(f"Scatter:  {scatter}", indent=10)
    say(f"Sinogram: {describe_grid(summary)}", indent=10)
    say(f"Fit:      {describe_fit(summary)}", indent=10)
    if resolution := describe_resolution(summary):
        say(f"Resolves: {resolution}", indent=10)
    if summary["image_units"]:
        say(f"Image:    {summary['settings']['recon']}, in {summary['image_units']}", indent=10)
    say(f"Wrote {folder} ({', '.join(files)}) in {summary['seconds']['total']:.1f} s.")
