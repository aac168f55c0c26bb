"""Flags that belong to one command, and so are not in the settings schema."""

from typing import Any

import typer

from rdsrebin._settings import values


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def parsed(flag: str, text: Any, parser: values.Parser) -> Any:
    """The value of a flag, or None if it was not given."""
    return None if text is None else values.parsed(flag, parser, text)
