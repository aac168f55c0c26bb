"""Flags that belong to one command, and so are not in the settings schema."""

from typing import Any

import typer

from rdsrebin._errors import InputError
from rdsrebin._settings.values import Parser


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def parsed(flag: str, text: Any, parser: Parser) -> Any:
    """The value of a flag, or None if it was not given."""
    try:
        return None if text is None else parser(text)
    except ValueError as error:
        raise InputError(f"{flag} {error}.") from None
