"""`rdsrebin recon`."""

from pathlib import Path
from typing import Annotated

import typer

from rdsrebin._cli.console import console, say
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._cli.summary import print_summary
from rdsrebin._errors import InputError

_HELPS = {
    "out": "Where to write. Default: the result itself, or <name>_recon for an Interfile sinogram.",
    "overwrite": "Replace an image or a result that is there.",
    "recon": "The method; em-tv needs the events, and so `rdsrebin fit`. Default: the result's, else fbp.",
    "fbp": "Short for --recon fbp.",
}


@with_settings(
    *("out", "overwrite", "fbp", "recon", "filter", "cutoff", "image_size", "tv_weight"),
    *("nuclide", "half_life", "calibration", "metadata", "report", "device", "threads", "quiet"),
    helps=_HELPS,
)
def command(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A folder that `rdsrebin fit` wrote, or an Interfile sinogram.")
    ],
    given: Given,
) -> None:
    """Reconstruct an image from a stored sinogram, without the events. Settings that the result has are kept."""
    if given.get("recon") == "em-tv":
        raise InputError("--recon em-tv needs the events. Use `rdsrebin fit --recon em-tv`, or here fbp or tv.")
    quiet = given.get("quiet", False)
    with console(quiet) as monitor:
        from rdsrebin._pipeline.recon import reconstruct_file

        written, summary = reconstruct_file(result, given, monitor)
    if summary and not quiet:
        print_summary(summary, written)
    elif not quiet:
        say(f"Wrote {written}.")
