"""`rdsrebin inspect`."""

import json
import sys
from typing import Annotated

import typer

from rdsrebin._cli.console import console, printable, width_of
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._settings import make_settings
from rdsrebin._settings.rules import require_events

READING = (
    *("scanner", "columns", "group", "length_unit", "angle_unit", "time_unit"),
    *("tof", "tof_fwhm", "delayed_events", "trues_only"),
)


@with_settings("events", *READING, "quiet")
def command(
    given: Given, as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead.")] = False
) -> None:
    """Say what an event file holds and how it would be read: format, columns, units, counts, time span and extent."""
    settings = make_settings(given)
    require_events(settings)
    with console(settings.quiet) as monitor:
        from rdsrebin._pipeline.inspection import as_text, inspect_events

        findings = inspect_events(settings, monitor)
    typer.echo(json.dumps(findings, indent=2) if as_json else printable(as_text(findings, width_of(sys.stdout))))
