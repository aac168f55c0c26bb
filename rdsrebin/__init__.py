"""Rebin PET list-mode events into sinograms with regularized density splines.

The names in `__all__` are the whole public surface. They load on first use, so that the command starts quickly.
"""

from importlib import import_module

from rdsrebin._errors import InputError, RunError
from rdsrebin._version import __version__

TYPE_CHECKING = False  # Importing `typing` would be most of the time before the command can catch Ctrl-C.
if TYPE_CHECKING:
    from rdsrebin._api.density import Density
    from rdsrebin._api.deposit import Deposit, fit_density
    from rdsrebin._api.rebin import Result, rebin

__all__ = ["Density", "Deposit", "InputError", "Result", "RunError", "__version__", "fit_density", "rebin"]

_HOMES = {"Density": "density", "Deposit": "deposit", "fit_density": "deposit", "Result": "rebin", "rebin": "rebin"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsrebin' has no attribute {name!r}")
    return getattr(import_module(f"rdsrebin._api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
