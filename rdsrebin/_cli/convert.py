"""`rdsrebin convert`."""

from typing import Annotated

import typer

from rdsrebin._cli.console import console
from rdsrebin._cli.inspect import READING
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._settings import make_settings
from rdsrebin._settings.rules import require_events
from rdsrebin._settings.sources import from_flags


@with_settings("events", *READING, "quiet")
def command(
    given: Given,
    out: Annotated[
        str | None, typer.Option("--out", "-o", metavar="FILE", help="The file to write. Default: <events>_events.h5.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
    radius: Annotated[
        str | None, typer.Option("--radius", metavar="MM", help="The radius to store. Default: the file's own.")
    ] = None,
) -> None:
    """Write any event file, or the files of one acquisition, as plain HDF5 in mm, radians and seconds."""
    own = from_flags({name: value for name, value in {"out": out, "radius": radius}.items() if value is not None})
    settings = make_settings(given | own | {"overwrite": overwrite})
    require_events(settings)
    with console(settings.quiet) as monitor:
        from rdsrebin._pipeline.conversion import convert_events

        convert_events(settings, monitor)
