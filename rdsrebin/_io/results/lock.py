"""One writer for each folder. The system drops the lock when its holder dies; readers never need it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rdsrebin._errors import InputError


class InUseError(InputError):
    """Another run holds the lock."""


@contextmanager
def hold(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock` on behalf of `what`, or refuse. Folders made for it go again if they end up empty."""
    made: list[Path] = []
    try:
        descriptor = _acquire(lock, what, made)
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)
            os.close(descriptor)
    finally:
        for folder in sorted({lock.parent, *made}, key=lambda folder: -len(folder.parts)):
            with suppress(OSError):
                folder.rmdir()


def _acquire(lock: Path, what: Path, made: list[Path]) -> int:
    for attempts_left in reversed(range(20)):  # A run that ends may remove the file or its folders under us.
        try:
            made += [folder for folder in lock.parents if not os.path.lexists(folder)]
            lock.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _take(descriptor, lock, what)
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    return descriptor
                raise FileNotFoundError
            except BaseException:
                os.close(descriptor)
                raise
        except OSError as error:
            if not (attempts_left and isinstance(error, FileNotFoundError | FileExistsError)):
                cause = "a file is in the way" if isinstance(error, NotADirectoryError) else error.strerror
                raise InputError(f"{what} cannot be written: {cause}. Choose another --out.") from None
    raise AssertionError


def _take(descriptor: int, lock: Path, what: Path) -> None:
    here = os.uname().nodename
    host, _, process = os.pread(descriptor, 512, 0).decode(errors="replace").partition(" ")
    holder = f" (process {process} on {host})" if process else ""
    busy = f"{what} is being written by another run{holder}. Wait for it, or choose another --out."
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InUseError(busy) from None
    except OSError:  # Some cluster file systems have no locks. The holder's name then has to do.
        if process and (host != here or is_running(process)):
            raise InUseError(f"{busy} If that run has died, remove {lock}.") from None
    os.ftruncate(descriptor, 0)
    os.pwrite(descriptor, f"{here} {os.getpid()}".encode(), 0)


def is_running(process: str | int) -> bool:
    """Whether this machine has a process of that id."""
    try:
        os.kill(int(process), 0)
    except (ProcessLookupError, ValueError, OverflowError):
        return False
    except PermissionError:
        pass
    return True
