"""Opening and replacing files, with the operating system's complaints turned into messages."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rdsrebin._errors import InputError, RunError

HEAD_BYTES = 1 << 16


def read_head(path: Path, size: int = HEAD_BYTES) -> bytes:
    """The first bytes of an input file, which tell its format. Refuses what is missing, empty or no regular file."""
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder. Name the file in it that should be read.")
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save its content to a file.")
        with path.open("rb") as file:
            head = file.read(size)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its name and permissions.") from None
    if not head:
        raise InputError(f"{path} is empty (0 bytes). Check that it was written or copied in full.")
    return head


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for whatever a library raises while it decodes it as `kind`.

    Decoders answer damaged bytes with almost any exception, so the block should hold little but the library's calls.
    """
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind}: {cause}. It may be damaged or cut short; copy or write it again."
        ) from None


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A temporary name beside `path`, with the same ending, that replaces `path` when the block ends well.

    An existing `path` (unless `overwrite`) and a folder that takes no files are refused before the block runs.
    """
    temporary = path.with_name(f".{os.urandom(4).hex()}.{path.name}")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device. Give the name of the file to write.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another --out.")
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another --out.") from None
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"{path} could not be written: {cause}. Free some space, or choose another --out.") from None
    finally:
        temporary.unlink(missing_ok=True)
