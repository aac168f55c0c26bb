"""What all commands share: help, usage errors and the console."""

import re
import sys
from types import SimpleNamespace

import pytest
from support.small_scan import write_scan

from rdsrebin import __version__
from rdsrebin._backends.cpu import native
from rdsrebin._cli import console
from rdsrebin._cli.app import COMMANDS
from rdsrebin._settings.schema import SPECS, flag_of
from rdsrebin._wording import table


def test_version_and_the_list_of_commands(cli):
    assert cli("--version").stdout == f"rdsrebin {__version__}\n"
    assert all(f"  {name} " in cli("--help").stdout for name in COMMANDS)
    assert "Did you mean 'fit'" in cli("fti", code=2).stderr
    assert "--lambda" in cli("fit", "--lamda", 1, code=2).stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_a_narrow_terminal(cli, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "56")
    lines = cli(name, "--help").stdout.splitlines()
    assert lines[0].startswith(f"Usage: rdsrebin {name}") and max(map(len, lines)) <= 56


def test_help_of_fit_has_every_setting_and_the_common_ones_first(cli):
    text = cli("fit", "--help").stdout
    assert all(flag_of(name) in text for name in SPECS if name != "events")
    assert max(map(text.index, ("--sensitivity", "--out", "--fbp", "--config"))) < text.index("Sinogram grid:")


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def work(clock, quiet=False):
    with console.console(quiet) as monitor:
        native.on_compile()
        native.on_compile()
        for step in range(13):
            clock.seconds = step
            monitor.progress("reading events", step, 20)
        monitor.warn("odd")
        monitor.warn("odd")


def test_a_log_gets_few_plain_lines(clock, capsys):
    work(clock)
    compiling, *rest = capsys.readouterr().err.splitlines()
    assert compiling.startswith("Compiling")
    assert rest == ["Reading events: 25% (5 s)", "Reading events: 50% (10 s)", "Warning: odd"]


def test_work_within_a_frame_says_which(clock, capsys):
    with console.console() as monitor:
        monitor.progress("fitting frames", 1, 6)
        clock.seconds = 6
        monitor.progress("choosing λ", 24)
    assert capsys.readouterr().err == "Frame 2 of 6, choosing λ: 24 so far (6 s)\n"


def test_quiet_shows_only_warnings(clock, capsys):
    work(clock, quiet=True)
    assert capsys.readouterr().err == "Warning: odd\n"


def test_a_terminal_gets_a_bar(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    work(clock)
    shown = capsys.readouterr().err
    assert "━" in shown and "60%" in shown and shown.endswith("Warning: odd\n")


@pytest.mark.parametrize("command", [("inspect",), ("compare", "--methods", "histogram,rds", "--no-report")])
def test_results_fit_a_narrow_terminal_and_lose_nothing(cli, monkeypatch, command):
    write_scan()
    grid = ("--angles", 16, "--bins", 16, "--overwrite") if "compare" in command else ()
    wide = cli(*command, "events.h5", *grid).stdout
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "30")
    narrow = cli(*command, "events.h5", *grid).stdout
    assert max(map(len, narrow.splitlines())) <= 30 < max(map(len, wide.splitlines()))
    assert set(re.findall("[A-Za-z]+", narrow)) == set(re.findall("[A-Za-z]+", wide))


def test_columns_that_do_not_fit_move_under_their_row():
    rows = [("Job", "State", "Result"), ("0", "done", "a/long/path"), ("1", "failed", "")]
    assert table(rows, 24) == ["Job  State   Result", "0    done    a/long/path", "1    failed"]
    assert table(rows, 23) == ["Job  State", "0    done\n  Result: a/long/path", "1    failed"]


def test_a_bar_does_not_name_work_that_is_over(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with console.console() as monitor:
        clock.seconds = 1
        monitor.progress("choosing λ", 3)
        with monitor.timed("report"):
            pass
    shown = capsys.readouterr().err
    assert shown.rindex("Drawing the report") > shown.rindex("Choosing λ")
    assert "report" in monitor.seconds
