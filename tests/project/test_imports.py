"""Imports point down the layers, and a command loads only what it needs."""

import ast
import subprocess
import sys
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


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            for alias in node.names:
                package, *below = ".".join(filter(None, (getattr(node, "module", None), alias.name))).split(".")
                if package == "rdsrebin":
                    yield below[0] if below and below[0] in ROW else "__init__"


def test_imports_point_down():
    upward = [
        f"{file.relative_to(PACKAGE)} imports {other}"
        for file in PACKAGE.rglob("*.py")
        for own in [file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for other in imported_parts(file)
        if other != own and ROW[other] <= ROW[own]
    ]
    assert upward == []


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
