"""`rdsrebin doctor`."""

import sys
from typing import Annotated

import typer

from rdsrebin._cli.console import console, width_of
from rdsrebin._errors import RunError
from rdsrebin._wording import filled

_INDENT = 11


def command(
    require_gpu: Annotated[bool, typer.Option("--require-gpu", help="Fail if no GPU can be used.")] = False,
) -> None:
    """Report versions, threads, cache folders and the GPU, and compare small fits on the GPU with the CPU's."""
    failed = False
    with console():
        from rdsrebin._pipeline.doctor import examine

        for finding in examine(require_gpu):
            typer.echo(filled(f"{finding.topic:<{_INDENT}}{finding.text}", width_of(sys.stdout), _INDENT))
            failed |= finding.failed
    if failed:
        raise RunError("the GPU cannot be relied on. Use --device cpu until it passes this check.")
