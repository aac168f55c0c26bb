"""Help pages in sections, laid out without Rich so that they appear at once.

Typer converts values with a validation library that takes a tenth of a second to import. The settings schema has its
own parsers, so the classes here keep Typer from converting anything that does not need it.
"""

import re
import textwrap
from typing import Any

from typer.core import TyperCommand, TyperGroup

_NARROW = 64
"""Below this many columns, help goes under its option instead of beside it."""


class Group(TyperGroup):
    def get_help_option(self, ctx: Any) -> Any:
        return _plain_switch(super().get_help_option(ctx))


class Command(TyperCommand):
    """A command whose options are listed by `rich_help_panel`, in the order of their first use."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for parameter in self.params:
            if parameter.name in getattr(self.callback, "setting_names", ()):
                vars(parameter)["process_value"] = lambda ctx, value: value

    def get_help_option(self, ctx: Any) -> Any:
        return _plain_switch(super().get_help_option(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(_argument_name(item) for item in self.params if item.param_type_name == "argument"), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": []}
        for parameter in self.params:
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((_argument_name(parameter), getattr(parameter, "help", None) or ""))
            elif record := parameter.get_help_record(ctx):
                row = record[0], re.sub(r"\s*\[default: (.*)\]$", r" Default: \1.", record[1])
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or "Options", []).append(row)
        for title, rows in sections.items():
            if rows:
                write_section(formatter, title, rows)


def write_section(formatter: Any, title: str, rows: list[tuple[str, str]]) -> None:
    """Terms with their help."""
    with formatter.section(title):
        if formatter.width >= _NARROW:
            formatter.write_dl(rows, col_max=26)
            return
        for term, text in rows:
            body = textwrap.fill(text, formatter.width, initial_indent=" " * 6, subsequent_indent=" " * 6)
            formatter.write(f"  {term}\n{body}\n")


def _plain_switch(option: Any) -> Any:
    option.default, option.show_default = False, False
    return option


def _argument_name(argument: Any) -> str:
    return str(argument.metavar or argument.name.upper()).removesuffix("...") + ("..." if argument.nargs != 1 else "")
