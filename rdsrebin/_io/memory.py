"""How much memory this process can still take, so that work too large is refused before it starts."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rdsrebin._errors import InputError

_CGROUP_FILES = {  # by controller, where version 2 has none: its folder, the limit, and the statistic of memory in use
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def available_bytes(root: Path = Path("/")) -> int | None:
    """The least of what the machine has free and what the process's control groups allow; None if nothing says."""
    return min((*_machine_room(root), *_cgroup_room(root)), default=None)


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes is not there."""
    room = available_bytes()
    if room is not None and size > room:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is free. {remedy}"
        )


def _statistic(path: Path, name: str) -> int:
    return int(dict(line.split()[:2] for line in path.read_text().splitlines())[name])


def _machine_room(root: Path) -> Iterator[int]:
    try:
        yield 1024 * _statistic(root / "proc/meminfo", "MemAvailable:")
    except (OSError, KeyError, ValueError):
        with suppress(AttributeError, ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_room(root: Path) -> Iterator[int]:
    """The room under the limit of each group above this process: Slurm limits the job, not the step within it."""
    try:
        groups = [line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for controller, group in groups:
        if controller in _CGROUP_FILES:
            mount, limit, in_use = _CGROUP_FILES[controller]
            own = Path(group.lstrip("/"))
            for folder in (root / mount / level for level in (own, *own.parents)):
                with suppress(OSError, KeyError, ValueError):  # no such file, or "max"
                    yield max(int((folder / limit).read_text()) - _statistic(folder / "memory.stat", in_use), 0)
