"""The table of commands, and the one place where a failure becomes a message and an exit status."""

import os
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from rdsrebin._cli.console import say
from rdsrebin._cli.layout import Command, Group, write_section
from rdsrebin._errors import InputError, describe
from rdsrebin._settings.values import nearest
from rdsrebin._version import __version__

COMMANDS = {
    "fit": "Rebin one acquisition into a sinogram, and an image.",
    "inspect": "Say what an event file holds and how it would be read.",
    "simulate": "Write events, sensitivity and truth for a phantom in a scanner.",
    "compare": "Score the methods on held-out events, and against a truth.",
    "resample": "Evaluate a stored fit on another grid.",
    "recon": "Reconstruct an image from a stored or Interfile sinogram.",
    "convert": "Write any event file as plain HDF5.",
    "sensitivity": "Write the map of a scanner, a normalisation file or a reference scan.",
    "batch": "Run many fits, on this machine or on a Slurm cluster.",
    "doctor": "Report versions, threads and the GPU, and check the GPU against the CPU.",
}
"""A module of this package for each name. Only the one that is called gets imported."""

_STYLE: dict[str, Any] = {
    "add_completion": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 110},
}


class _Commands(Group):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            guess = nearest(cmd_name, COMMANDS)
            remedy = f"Did you mean '{guess}'?" if guess else f"To rebin a file: rdsrebin fit {cmd_name}"
            ctx.fail(f"No such command '{cmd_name}'. {remedy}")
        single = typer.Typer(**_STYLE)
        single.command(cmd_name, cls=Command)(import_module(f"rdsrebin._cli.{cmd_name}").command)
        return typer.main.get_command(single)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        write_section(formatter, "Commands", list(COMMANDS.items()))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"rdsrebin {__version__}")
        raise typer.Exit


app = typer.Typer(cls=_Commands, no_args_is_help=True, **_STYLE)


@app.callback(epilog="Start with: rdsrebin fit events.h5 --sensitivity sens.npy --fbp")
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Rebin PET list-mode events into sinograms with regularized density splines."""


def run(arguments: Sequence[str]) -> int:
    """Run one command in this process. Returns 0 when done, 2 for bad input, 1 for a failure, 130 if interrupted."""
    try:
        typer.main.get_command(app).main(list(arguments), "rdsrebin")
    except SystemExit as end:
        if end.code == 130:
            say("Interrupted.")
        return int(end.code or 0)
    except Exception as error:
        if os.environ.get("RDSREBIN_DEBUG"):
            raise
        say(f"Error: {describe(error)}")
        return 2 if isinstance(error, InputError) else 1
    return 0
