"""Gives a command the flags of the settings schema."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any, TypeAlias

import typer

from rdsrebin._settings.schema import COMMON, DEFAULTS, SPECS, flag_of
from rdsrebin._settings.sources import from_flags

Given: TypeAlias = dict[str, Any]
"""The parsed values of the settings that the user gave, by field name. `make_settings` takes it."""

_EXTRAS = {
    "fbp": (bool, "", "Also reconstruct an image. Short for --recon fbp."),
    "config": (str | None, "FILE", "YAML file with these options as keys. Flags override it."),
}
ALL = (*SPECS, *_EXTRAS)


def with_settings(
    *names: str, section: str | None = None, helps: Mapping[str, str] | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the flags of these settings to a command, which receives them in its parameter `given`.

    Besides the fields of Settings, a name may be "fbp" or "config". `section` lists them all under one heading,
    and `helps` gives other help to some.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @wraps(function)
        def command(**arguments: Any) -> None:
            flags = {name: arguments.pop(name) for name in names}
            function(**arguments, given=from_flags({name: flags[name] for name in names if _is_given(name, flags)}))

        own = [item for item in signature(function, eval_str=True).parameters.values() if item.name != "given"]
        parameters = [item.replace(kind=Parameter.KEYWORD_ONLY) for item in own]
        parameters += [_parameter(name, section, (helps or {}).get(name)) for name in names]
        vars(command).update(__signature__=Signature(parameters), setting_names=names)
        command.__annotations__ = {item.name: item.annotation for item in parameters}
        return command

    return decorate


def _is_given(name: str, flags: dict[str, Any]) -> bool:
    return flags[name] is not None if name == "report" else flags[name] not in (None, False, (), [])


def _parameter(name: str, section: str | None, help: str | None) -> Parameter:
    kind, declaration = _declaration(name)
    declaration.rich_help_panel = section or declaration.rich_help_panel
    declaration.help = help or declaration.help
    default = False if kind is bool else None
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declaration])


def _declaration(name: str) -> tuple[Any, Any]:
    """The type that tells Typer how many words a flag takes, and the flag."""
    if name in _EXTRAS:
        extra, metavar, help = _EXTRAS[name]
        return extra, typer.Option(flag_of(name), metavar=metavar or None, help=help, rich_help_panel=COMMON)
    spec, default = SPECS[name], getattr(DEFAULTS, name)
    if name == "events":
        return list[str] | None, typer.Argument(metavar=spec.metavar, help=spec.help)
    flag, help = flag_of(name), spec.help
    kind: Any = str | None
    if default is True:
        kind, flag = bool | None, f"{flag}/--no-{flag[2:]}"
    elif default is False:
        kind = bool
    elif default == ():
        kind = list[str] | None
    elif spec.metavar == "LO HI":
        kind = tuple[str, str] | None
    elif default is not None:
        help += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
    flags = [flag, "-o"] if name == "out" else [flag]
    return kind, typer.Option(
        *flags, metavar=spec.metavar or None, help=help, show_default=False, rich_help_panel=spec.section
    )
