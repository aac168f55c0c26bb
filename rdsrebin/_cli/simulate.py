"""`rdsrebin simulate`."""

from typing import Annotated

import typer

from rdsrebin._cli.console import console
from rdsrebin._cli.flags import option, parsed
from rdsrebin._settings import values
from rdsrebin._settings.schema import MAX_AXIS


def command(
    phantom: Annotated[
        str, option("NAME|FILE", "derenzo, shepp-logan, gaussians, cylinder, or an image (.npy, NIfTI, PNG).")
    ] = "derenzo",
    scanner: Annotated[
        str, option("NAME|FILE", "ring (with gaps), four-block (small-animal), or any --scanner of fit.")
    ] = "ring",
    count: Annotated[str, option("N", "Detected events.", "--count", "--events")] = "1e6",
    duration: Annotated[str | None, option("S", "Give the events times over this many seconds.")] = None,
    angles: Annotated[str | None, option("N", "Rows of the map and the truth. Default: the scanner's.")] = None,
    bins: Annotated[str | None, option("N", "Their columns. Default: the scanner's.")] = None,
    seed: Annotated[str, option("N", "The same seed gives the same events.")] = "0",
    out: Annotated[str, option("DIR", "The folder to write in.", "--out", "-o")] = "simulation",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier simulation there.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Write events.h5, sens.npy, the true sinogram truth.npy and the true image phantom.nii.gz."""
    request = {
        "phantom": parsed("--phantom", phantom, values.name_or_path),
        "scanner": parsed("--scanner", scanner, values.name_or_path),
        "count": parsed("--count", count, values.integer(1, 10**11)),
        "duration_s": parsed("--duration", duration, values.seconds),
        "angles": parsed("--angles", angles, values.integer(2, MAX_AXIS)),
        "bins": parsed("--bins", bins, values.integer(2, MAX_AXIS)),
        "seed": parsed("--seed", seed, values.integer(0, 2**32 - 1)),
        "out": parsed("--out", out, values.path),
    }
    with console(quiet) as monitor:
        from rdsrebin._pipeline.simulation import Simulation, simulate

        simulate(Simulation(**request, overwrite=overwrite), monitor)
