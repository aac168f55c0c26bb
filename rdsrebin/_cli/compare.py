"""`rdsrebin compare`."""

import sys
from typing import Annotated

import typer

from rdsrebin._cli.console import console, width_of
from rdsrebin._cli.flags import option, parsed
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._settings import make_settings, values
from rdsrebin._settings.rules import require_events
from rdsrebin._settings.schema import IMAGE, SPECS

_METHODS = ("histogram", "kde", "smoothing", "rds", "guided")
_NOT_FOR_SINOGRAMS = ("method", "export", "nuclide", "half_life", "calibration", "metadata")
_HELPS = {
    "out": "Folder for compare.csv, compare.json and compare.png. Default: <events>_compared.",
    "overwrite": "Replace an earlier comparison in that folder.",
    "tv_weight": "Weight of total variation in the pilot image of guided. Default: auto.",
    "report": "Draw compare.png, or save the time that it takes.",
}


@with_settings(
    *(name for name, spec in SPECS.items() if spec.section != IMAGE and name not in _NOT_FOR_SINOGRAMS),
    "tv_weight",
    "config",
    helps=_HELPS,
)
def command(
    given: Given,
    truth: Annotated[
        str | None, option("FILE", "The true sinogram, such as truth.npy of simulate, to score against as well.")
    ] = None,
    methods: Annotated[
        list[str] | None, option("LIST", f"Some of {', '.join(_METHODS)}. Default: all.", "--methods", "--method")
    ] = None,
) -> None:
    """Score the methods on a fifth of the events, which none of them sees, not even to choose its settings."""
    settings = make_settings(given)
    require_events(settings)
    rivals = parsed("--methods", methods, values.several(values.choice(*_METHODS))) or _METHODS
    truth_file = parsed("--truth", truth, values.path)
    with console(settings.quiet) as monitor:
        from rdsrebin._io.comparison import as_text
        from rdsrebin._pipeline.compare import compare

        comparison = compare(settings, rivals, truth_file, monitor)
    if not settings.quiet:
        typer.echo(as_text(comparison, width_of(sys.stdout)))
