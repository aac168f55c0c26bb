"""`rdsrebin resample`."""

from pathlib import Path
from typing import Annotated

import typer

from rdsrebin._cli.console import console
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._cli.summary import print_outcome
from rdsrebin._errors import InputError

_GRID = {
    "angles": "Rows over θ.",
    "bins": "Columns over s.",
    "radius": "A radius within the result's.",
    "slices": "Slices over z, for the fit of a volume.",
    "z_range": "A range of z within the result's, in mm.",
}
_HELPS = {
    "out": "The new result folder. Default: <result>_resampled.",
    "recon": "Reconstruct an image; em-tv needs the events, and so `rdsrebin fit`. Default: as in the result.",
}
_IMAGE = ("fbp", "recon", "filter", "cutoff", "image_size", "tv_weight")


@with_settings(
    "out",
    "overwrite",
    *_GRID,
    *_IMAGE,
    *("export", "report", "device", "threads", "quiet"),
    helps=_GRID | _HELPS,
)
def command(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A folder that `rdsrebin fit` wrote.")], given: Given
) -> None:
    """Evaluate a stored fit on another grid, without the events. What is not given stays as in the result."""
    if not given.keys() & _GRID:
        raise InputError("no new grid is given. Pass --angles, --bins, --radius, --slices or --z-range.")
    with console(given.get("quiet", False)) as monitor:
        from rdsrebin._pipeline.resample import resample

        outcome = resample(result, given, monitor)
    if not given.get("quiet"):
        print_outcome(outcome)
