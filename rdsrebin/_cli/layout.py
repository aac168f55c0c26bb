"""Help pages in sections, laid out without Rich so that they appear at once."""

import textwrap
from typing import Any

from typer.core import TyperCommand

_NARROW = 64
"""Below this many columns, help goes under its option instead of beside it."""


class Command(TyperCommand):
    """A command whose options are listed by `rich_help_panel`, in the order of their first use."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for parameter in self.params:
            if parameter.name in getattr(self.callback, "setting_names", ()):
                # The schema parses these. Typer's own conversion would import a validation library.
                parameter.process_value = lambda ctx, value: value  # type: ignore[method-assign]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                panel = "Arguments" if parameter.param_type_name == "argument" else None
                panel = panel or getattr(parameter, "rich_help_panel", None) or "Options"
                sections.setdefault(panel, []).append(record)
        if len(sections) > 1 and len(sections.get("Options", ())) == 1 and list(sections)[-2] != "Arguments":
            help_option = sections.pop("Options")
            sections[list(sections)[-1]] += help_option
        for title, rows in sections.items():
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
