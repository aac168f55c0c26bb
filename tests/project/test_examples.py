"""Runs what the manual tells people to run: its `sh` and `python` blocks, and the files in configs/.

The blocks of one page run in order in one folder, which starts with copies of sample_data/ and configs/.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^ *```(sh|python)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(cli, monkeypatch):
    for folder in ("sample_data", "configs"):
        shutil.copytree(ROOT / folder, folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def run_shell(cli, code):
    """Plain rdsrebin commands run in this process, which saves their start-up."""
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip() and not line.startswith("#")]
    if all(re.fullmatch(r"rdsrebin [^|&;<>$*`]*", line.partition(" #")[0]) for line in lines):
        for line in lines:
            cli(*shlex.split(line, comments=True)[1:])
    else:
        done = subprocess.run(["bash", "-euo", "pipefail", "-c", code], capture_output=True, text=True)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(cli, checkout, page):
    variables = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "sh":
            run_shell(cli, textwrap.dedent(code))
        else:
            exec(compile(textwrap.dedent(code), page.name, "exec"), variables)


@pytest.mark.parametrize("file", sorted(ROOT.glob("configs/*.yaml")), ids=lambda file: file.name)
def test_a_config_runs(cli, checkout, file):
    if "jobs" in yaml.safe_load(file.read_bytes()):
        cli("batch", f"configs/{file.name}", "--workers", 2)
    else:
        cli("fit", "--config", f"configs/{file.name}", "--no-report")
    assert list(Path().rglob("summary.json"))


def test_links_in_the_manual_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", page.read_text("utf-8"))
    ]
    assert [f"{page.name}: {link}" for page, link in links if not (page.parent / link).exists()] == []


def test_the_manual_lists_every_setting():
    from rdsrebin._settings.sources import KEYS

    page = (ROOT / "docs/settings.md").read_text("utf-8")
    assert [key for key in KEYS if f"`{key}`" not in page] == []
