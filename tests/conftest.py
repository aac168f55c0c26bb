from dataclasses import dataclass

import pytest
from support.backends import backend, gpu, ledger  # noqa: F401 (fixtures)

from rdsrebin._cli.app import run


@dataclass
class Done:
    code: int
    stdout: str
    stderr: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """`cli("fit", path, "--bins", 64)` runs a command in this process, in `tmp_path`, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        capsys.readouterr()
        done = Done(run([str(argument) for argument in arguments]), *capsys.readouterr())
        assert code is None or done.code == code, f"exit status {done.code}: {done.stderr}"
        assert "fault in rdsrebin" not in done.stderr, done.stderr
        return done

    return call
