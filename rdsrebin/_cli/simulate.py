"""`rdsrebin simulate`."""

from typing import Annotated

import typer

from rdsrebin._cli.console import console
from rdsrebin._cli.flags import option, parsed
from rdsrebin._settings import values
from rdsrebin._settings.schema import MAX_AXIS, SPECS


def command(
    phantom: Annotated[
        str,
        option(
            "NAME|FILE",
            "Flat: derenzo, shepp-logan, gaussians, cylinder, or an image (.npy, NIfTI, PNG). "
            "Bodies: thorax, abdomen, spheres, whole-body, brain, mouse, water-cylinder, points, or a NIfTI volume.",
        ),
    ] = "derenzo",
    scanner: Annotated[
        str | None,
        option(
            "NAME|FILE",
            "Flat: ring (with gaps), four-block. With rings: clinical, long, head, preclinical, or any --scanner of "
            "fit. Default: ring, or one that suits the body.",
        ),
    ] = None,
    count: Annotated[str, option("N", "Detected events, without the delayeds.", "--count", "--events")] = "1e6",
    tof_fwhm: Annotated[str | None, option("PS", "Give the events a time of flight, with this resolution.")] = None,
    mu_map: Annotated[str | None, option("FILE|none", "A body's attenuation, in 1/cm. Default: its own.")] = None,
    randoms: Annotated[str, option("SHARE", "Make this share of a body's prompts randoms, and add delayeds.")] = "0",
    scatter: Annotated[bool, typer.Option("--scatter", help="Let photons Compton-scatter in the body.")] = False,
    energy_window: Annotated[
        tuple[str, str] | None, option("LO HI", "For --scatter, in keV. Default: the scanner's, or 435 650.")
    ] = None,
    energy_resolution: Annotated[
        str | None, option("PERCENT", "For --scatter: the FWHM at 511 keV. Default: the scanner's, or 12.")
    ] = None,
    duration: Annotated[str | None, option("S", "Give the events times over this many seconds.")] = None,
    angles: Annotated[str | None, option("N", "Rows of the map and the truth. Default: the scanner's.")] = None,
    bins: Annotated[str | None, option("N", "Their columns. Default: the scanner's.")] = None,
    slices: Annotated[str | None, option("N", "Their slices. Default: the scanner's planes.")] = None,
    seed: Annotated[str, option("N", "The same seed gives the same events.")] = "0",
    threads: Annotated[str | None, option("N", "Default: the cores that this process may use.")] = None,
    out: Annotated[str, option("DIR", "The folder to write in.", "--out", "-o")] = "simulation",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier simulation there.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Write events.h5, sens.npy, the true sinogram truth.npy and image phantom.nii.gz, and any mu.nii.gz."""
    request = {
        "phantom": parsed("--phantom", phantom, values.name_or_path),
        "scanner": parsed("--scanner", scanner, values.name_or_path),
        "count": parsed("--count", count, values.integer(1, 10**11)),
        "duration_s": parsed("--duration", duration, values.seconds),
        "angles": parsed("--angles", angles, values.integer(2, MAX_AXIS)),
        "bins": parsed("--bins", bins, values.integer(2, MAX_AXIS)),
        "slices": parsed("--slices", slices, values.integer(1, MAX_AXIS)),
        "mu_map": parsed("--mu-map", mu_map, values.keyword_or_path("none")),
        "tof_fwhm_ps": parsed("--tof-fwhm", tof_fwhm, SPECS["tof_fwhm"].parse),
        "randoms": parsed("--randoms", randoms, values.number(0, 0.95)),
        "energy_window_kev": parsed("--energy-window", energy_window, SPECS["energy_window"].parse),
        "energy_resolution": parsed("--energy-resolution", energy_resolution, SPECS["energy_resolution"].parse),
        "threads": parsed("--threads", threads, SPECS["threads"].parse),
        "seed": parsed("--seed", seed, values.integer(0, 2**32 - 1)),
        "out": parsed("--out", out, values.path),
    }
    with console(quiet) as monitor:
        from rdsrebin._pipeline.simulation import Simulation, simulate

        simulate(Simulation(**request, scatter=scatter, overwrite=overwrite), monitor)
