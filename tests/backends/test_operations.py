"""The table of operations and the back ends' folders say the same."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import pytest

from rdsrebin._backends import backend, operations
from rdsrebin._backends.array import projection, schatten
from rdsrebin._backends.backend import Backend
from rdsrebin._backends.operations import OPERATIONS


def defined_in(kind):
    """Each public function and class of a folder, under "module.member"."""
    files = (Path(operations.__file__).parent / kind).glob("[a-z]*.py")
    shared = [file.stem for file in files if (file.parent.parent / "array" / file.name).exists()]
    return {
        f"{stem}.{name}": member
        for stem in shared
        for name, member in vars(import_module(f"rdsrebin._backends.{kind}.{stem}")).items()
        if name[0] != "_" and (inspect.isclass(member) or inspect.isfunction(member))
        if member.__module__ == f"rdsrebin._backends.{kind}.{stem}"
    }


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_every_version_in_a_folder_is_listed_and_chosen(kind):
    references, own = defined_in("array"), defined_in(kind)
    listed = {name for name, kinds in OPERATIONS.items() if kind in kinds}
    assert listed == own.keys() & references.keys()
    for name in OPERATIONS:
        assert Backend(kind).tuned(references[name]) is (own if name in listed else references)[name]


def test_nothing_falls_back_in_silence(monkeypatch):
    version = backend._version.__wrapped__
    with pytest.raises(LookupError, match="not listed"):
        version("cpu", schatten.project)
    monkeypatch.setitem(OPERATIONS, "schatten.project", ("cpu",))
    with pytest.raises(ModuleNotFoundError):
        version("cpu", schatten.project)
    monkeypatch.setitem(OPERATIONS, "projection.inscribed_disc", ("cpu",))
    with pytest.raises(LookupError, match="listed as having its own"):
        version("cpu", projection.inscribed_disc)


def test_no_caller_goes_straight_to_the_array_code():
    """It would give the same numbers, so no other test would notice."""
    package, direct = Path(operations.__file__).parents[1], []
    for file in set(package.rglob("*.py")) - set(package.glob("_backends/**/*.py")):
        if "._backends.array" not in (source := file.read_text("utf-8")):
            continue
        nodes = list(ast.walk(ast.parse(source)))
        imported = {
            alias.asname or alias.name: f"{node.module}.{alias.name}".removeprefix("rdsrebin._backends.array.")
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        calls = (ast.unparse(node.func).partition(".") for node in nodes if isinstance(node, ast.Call))
        called = {imported[first] + dot + rest for first, dot, rest in calls if first in imported}
        direct += [f"{file.name} calls {name} without `backend.tuned`" for name in called & OPERATIONS.keys()]
    assert direct == []
