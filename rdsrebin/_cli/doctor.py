"""`rdsrebin doctor`."""

import shutil
import sys
import textwrap
from typing import Annotated

import typer

from rdsrebin._cli.console import console
from rdsrebin._errors import RunError

_INDENT = 11


def command(
    require_gpu: Annotated[bool, typer.Option("--require-gpu", help="Fail if no GPU can be used.")] = False,
) -> None:
    """Report versions, threads, cache folders and the GPU, and compare small fits on the GPU with the CPU's."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent=" " * _INDENT, break_long_words=False, break_on_hyphens=False
    )
    failed = False
    with console():
        from rdsrebin._pipeline.doctor import examine

        for finding in examine(require_gpu):
            typer.echo(wrapper.fill(f"{finding.topic:<{_INDENT}}{finding.text}"))
            failed |= finding.failed
    if failed:
        raise RunError("the GPU cannot be relied on. Use --device cpu until it passes this check.")
