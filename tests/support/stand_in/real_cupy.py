"""Holds what a run asked of the stand-in against the CuPy that is installed. That needs no GPU."""

import ast
import inspect
import re
from functools import cache, reduce
from importlib import import_module
from importlib.util import find_spec

import pytest


@cache
def installed():
    """The real modules by name, or None. Ask before the stand-in takes their place."""
    return {name: import_module(name) for name in ("cupy", "cupyx.scipy.fft")} if find_spec("cupy") else None


def real_cupy():
    if not installed():
        pytest.skip("CuPy is not installed; the extra `test-cuda` brings it")
    return installed()["cupy"]


def unsupported(calls):
    """A complaint for each noted call that the real CuPy would not take."""
    complaints = []
    for name, positional, keywords in sorted(calls, key=str):
        module, _, path = name.rpartition(".") if name.startswith("cupyx.") else ("cupy", "", name)
        try:
            found = reduce(getattr, path.split("."), installed()[module])
            if positional is not None:
                _signature(found).bind(*range(positional), **dict.fromkeys(keywords))
        except (AttributeError, TypeError) as error:
            complaints.append(f"{name} with {positional} arguments and {keywords}: {error}")
    return complaints


def _signature(function):
    """Compiled functions state their signature only in the first line of their docstring."""
    if inspect.isfunction(function):
        return inspect.signature(function)
    text = re.search(r"\((.*)\)", function.__doc__.partition("\n")[0].partition(" -> ")[0])[1].replace("\\*", "*")
    text = re.sub(r"(^|, )(?:\w+ )+(?=\w)", r"\1", text)  # C types
    declared = ast.parse(f"def f({text}): pass").body[0].args
    kind = inspect.Parameter
    ordered = [*declared.posonlyargs, *declared.args]
    required = len(ordered) - len(declared.defaults)
    parameters = [
        kind(
            item.arg,
            kind.POSITIONAL_ONLY if item in declared.posonlyargs else kind.POSITIONAL_OR_KEYWORD,
            default=kind.empty if place < required else None,
        )
        for place, item in enumerate(ordered)
    ]
    parameters += [kind(declared.vararg.arg, kind.VAR_POSITIONAL)] if declared.vararg else []
    parameters += [kind(item.arg, kind.KEYWORD_ONLY, default=None) for item in declared.kwonlyargs]
    is_bound = inspect.isbuiltin(function) and parameters and parameters[0].name == "self"
    return inspect.Signature(parameters[1:] if is_bound else parameters)
