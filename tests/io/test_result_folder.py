import errno
import fcntl
import os
from itertools import count

import pytest

from rdsrebin import InputError
from rdsrebin._io.results.folder import WORK, claim

OLD = {"sinogram.h5": "old", "report.png": "old", "image.nii.gz": "old", "summary.json": "old"}
NEW = {"sinogram.h5": "new", "report.png": "new", "sinogram.npy": "new", "summary.json": "new"}
CHANGES = ("replace", "symlink", "link", "unlink", "mkdir", "rmdir")


def write(folder, files, old=()):
    with claim(folder) as output:
        for name, text in files.items():
            (output.staging / name).write_text(text)
        output.commit(old)


def seen(folder):
    return {name: (folder / name).read_text() for name in OLD | NEW if (folder / name).exists()}


def dies_at(step, work):
    """Run `work` in a child that vanishes, as if killed, before its `step`th change to the file system."""
    if (child := os.fork()) == 0:
        steps = count()

        def fatal(change):
            return lambda *args, **kwargs: os._exit(9) if next(steps) == step else change(*args, **kwargs)

        try:
            for name in CHANGES:
                setattr(os, name, fatal(getattr(os, name)))
            work()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def refuse(*args, **kwargs):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("old", [OLD, {}], ids=["replacing", "first"])
@pytest.mark.parametrize("links", [True, False])
def test_a_kill_at_every_step_leaves_a_whole_result(tmp_path, monkeypatch, old, links):
    if not links:
        monkeypatch.setattr(os, "symlink", refuse)
    endings = []
    for step in count():
        folder = tmp_path / str(step)
        folder.mkdir()
        for name, text in (old | {"notes.txt": "mine"}).items():
            (folder / name).write_text(text)
        killed = dies_at(step, lambda folder=folder: write(folder, NEW, old))
        after_kill = seen(folder)
        assert after_kill in (old, NEW) or (not links and "summary.json" not in after_kill)
        with claim(folder):
            pass
        endings.append(seen(folder))
        assert endings[-1] in ([NEW] if after_kill == NEW else [old, NEW])
        assert {file.name for file in folder.iterdir()} == {"notes.txt", *endings[-1]}
        assert not any(file.is_symlink() for file in folder.iterdir())
        if not killed:
            break
    assert endings[0] == old and endings[-1] == NEW and len(endings) > 10


def test_a_failure_leaves_no_folder_that_was_not_there(tmp_path):
    with pytest.raises(KeyboardInterrupt), claim(tmp_path / "a" / "b") as output:
        (output.staging / "sinogram.h5").write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("locks", [True, False])
def test_a_second_writer_is_refused_and_disturbs_nothing(tmp_path, monkeypatch, locks):
    if not locks:
        monkeypatch.setattr(fcntl, "flock", refuse)
    with claim(tmp_path) as output:
        (output.staging / "summary.json").write_text("first")
        with pytest.raises(InputError, match=f"another run .process {os.getpid()}"):
            write(tmp_path, NEW)
        output.commit([])
    assert seen(tmp_path) == {"summary.json": "first"}


def test_without_locks_a_dead_holder_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / WORK).mkdir()
    (tmp_path / WORK / "lock").write_text(f"{os.uname().nodename} {2**22 + 1}")
    write(tmp_path, NEW)
    assert seen(tmp_path) == NEW


@pytest.mark.parametrize("out", ["file", "file/below"])
def test_a_file_in_the_way_is_refused(tmp_path, out):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="a file is in the way"):
        write(tmp_path / out, NEW)
    assert (tmp_path / "file").read_text() == "mine"
