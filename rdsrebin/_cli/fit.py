"""`rdsrebin fit`."""

from rdsrebin._cli.console import console
from rdsrebin._cli.options import ALL, Given, with_settings
from rdsrebin._cli.summary import print_outcome
from rdsrebin._settings import make_settings
from rdsrebin._settings.rules import require_events


@with_settings(*ALL)
def command(given: Given) -> None:
    """Rebin one acquisition into a sinogram. Smoothing is chosen from the events, so there is nothing to tune."""
    settings = make_settings(given)
    require_events(settings)
    with console(settings.quiet) as monitor:
        from rdsrebin._pipeline.run import run

        outcome = run(settings, monitor)
    if not settings.quiet:
        print_outcome(outcome)
