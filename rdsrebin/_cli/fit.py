"""`rdsrebin fit`."""

from rdsrebin._cli.options import ALL, Given, with_settings
from rdsrebin._settings import make_settings


@with_settings(*ALL)
def command(given: Given) -> None:
    """Rebin one acquisition into a sinogram. Smoothing is chosen from the events, so there is nothing to tune."""
    make_settings(given)
