"""Imports point down the layers and form no circle, and a command loads only what it needs."""

import ast
import re
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest
from support.small_scan import FLAGS, write_scan

import rdsrebin

PACKAGE = Path(rdsrebin.__file__).parent
LAYERS = [
    {"__main__", "__init__"},
    {"_cli"},
    {"_api", "_batch"},
    {"_pipeline"},
    {"_io"},
    {"_settings"},
    {"_rebin"},
    {"_recon"},
    {"_pet"},
    {"_density"},
    {"_backends"},
    {"_events"},
    {"_monitor", "_errors", "_types", "_version", "_wording"},
]
"""From the top. A part may import itself and those of lower rows."""
ROW = {part: row for row, parts in enumerate(LAYERS) for part in parts}
PLUG_INS = {
    "rdsrebin._backends.backend": r"rdsrebin\._backends\.(array|cpu|cuda)\.",
}
"""The only circles that are allowed: a module looks these up by name, and they import its types."""


def module_name(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def imported_modules(own, source, modules):
    """Those of `modules` that a source imports: at the top, in functions, for types alone, or by `import_module`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{own} has a relative import"
            for alias in node.names:
                yield from [name for name in (f"{node.module}.{alias.name}", node.module) if name in modules][:1]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from possible_modules(own, source, node.args[0], modules)


def possible_modules(own, source, argument, modules):
    """A computed part of the name may be any word. Among a module's siblings, it is one that its source quotes."""
    package = own.rpartition(".")[0]

    def pattern(part):
        if isinstance(part, ast.Constant):
            return re.escape(part.value)
        return re.escape(package) if ast.unparse(getattr(part, "value", part)) == "__package__" else r"\w+"

    parts = argument.values if isinstance(argument, ast.JoinedStr) else [argument]
    for name in modules:
        home, _, last = name.rpartition(".")
        is_named = home != package or re.search(rf"[\"'.]{last}[\"']", source)
        if home and name != own and is_named and re.fullmatch("".join(map(pattern, parts)), name):
            yield name


def graph_of(sources):
    return {name: set(imported_modules(name, source, sources)) for name, source in sources.items()}


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.fixture(scope="module")
def graph():
    return graph_of({module_name(file): file.read_text("utf-8") for file in PACKAGE.rglob("*.py")})


def test_imports_point_down(graph):
    def part(module):
        return [*module.split("."), "__init__"][1]

    pairs = [(own, other) for own in graph for other in graph[own] if part(own) != part(other)]
    assert [f"{own} imports {other}" for own, other in pairs if ROW[part(other)] <= ROW[part(own)]] == []


def test_no_modules_import_each_other(graph):
    for table, entries in PLUG_INS.items():
        graph = graph | {table: {name for name in graph[table] if not re.match(entries, name)}}
    assert " imports ".join(circle_in(graph)) == ""


@pytest.mark.parametrize(
    "source",
    [
        "import top.a",
        "from top import a",
        "def later():\n    from top.a import thing",
        "if TYPE_CHECKING:\n    from top.a import Thing",
        "importlib.import_module('top.a')",
        "NAMES = ['a']\nimport_module(f'{__package__}.{name}')",
    ],
)
def test_a_circle_is_found_however_it_is_written(source):
    sources = {"top": "", "top.a": "from top.b import thing", "top.b": "from top import c", "top.c": ""}
    assert circle_in(graph_of(sources)) == []
    assert set(circle_in(graph_of(sources | {"top.c": source}))) == {"top.a", "top.b", "top.c"}


def packages_loaded_by(*arguments):
    script = (
        "import sys; from rdsrebin._cli.app import run; code = run(sys.argv[1:]); print(); print(code, *sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    code, *modules = done.stdout.splitlines()[-1].split()
    return int(code), {module.partition(".")[0] for module in modules}


HEAVY = {"scipy", "numba", "matplotlib", "nibabel", "rich", "pyarrow", "pydantic", "cupy", "uproot", "petsird"}


@pytest.mark.parametrize(
    ("arguments", "status"), [(["--help"], 0), (["fit", "--help"], 0), (["fit", "a.h5", "--bins", "x"], 2)]
)
def test_help_and_refusals_load_nothing_heavy(arguments, status):
    code, packages = packages_loaded_by(*arguments)
    assert code == status and packages & {*HEAVY, "numpy", "h5py"} == set()


def test_a_plain_fit_loads_nothing_heavy(cli):
    write_scan()
    command = ["fit", "events.h5", *FLAGS, "--no-report"]
    cli(*command, "--out", "compiled")
    code, packages = packages_loaded_by(*command)
    assert code == 0 and packages & HEAVY == set()
