"""The rules for putting a result in a folder: what is refused, and when nothing needs doing."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._io.results import names
from rdsrebin._io.results.folder import WORK, claim
from rdsrebin._io.results.status import ResultStatus, status_of
from rdsrebin._settings import Settings


@dataclass(frozen=True)
class Outcome:
    folder: Path
    summary: dict[str, Any]
    up_to_date: bool = False
    """The result was there already."""


def check_folder(folder: Path, settings: Settings) -> ResultStatus:
    """What the folder holds, once anything that a killed run left is settled. Refuses to lose a result unasked."""
    with suppress(InputError, OSError):  # Read-only, or in use: what stands there is whole all the same.
        if (folder / WORK).exists():
            with claim(folder):
                pass
    return allowed(folder, settings, status_of(folder, settings))


def allowed(folder: Path, settings: Settings, status: ResultStatus) -> ResultStatus:
    """`status`, if these settings may write over it."""
    if status.state in ("stale", "different") and not settings.overwrite:
        raise InputError(f"{folder} {status.reason}. Pass --overwrite to replace it, or choose another --out.")
    for name in names.files_of(settings):
        with suppress(OSError):
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder, where a file of the result goes. Choose another --out.")
    return status


def spare_inputs(folder: Path, replaced: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse a result that would take the place of one of its own inputs."""
    targets = {folder.resolve() / name for name in replaced}
    for file in inputs:
        if file.resolve() in targets:
            raise InputError(f"{file} is an input, and the result would replace it. Choose another --out.")
