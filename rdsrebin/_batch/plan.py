"""Reads a batch file into a list of tasks, and checks the settings of each."""

import copy
import glob
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rdsrebin._batch.resources import Resources, read_resources
from rdsrebin._errors import InputError
from rdsrebin._io.results.names import folder_of, stem_of
from rdsrebin._pet.decay import half_life_of
from rdsrebin._settings import Settings, make_settings, values
from rdsrebin._settings.dump import absolute
from rdsrebin._settings.rules import require_events
from rdsrebin._settings.sources import KEYS, from_section
from rdsrebin._settings.yaml_file import Section, load_yaml

MAX_TASKS = 100_000


@dataclass(frozen=True)
class Task:
    """A job, or part number `part` of a job whose frames are split into `parts`."""

    index: int
    settings: Settings
    part: int = 0
    parts: int = 1

    @property
    def out(self) -> Path:
        return folder_of(self.settings)


@dataclass(frozen=True)
class Plan:
    file: Path
    tasks: list[Task]
    logs: Path
    """The folder for logs, records and the table."""
    resources: Resources


def load_plan(file: Path, overrides: Mapping[str, Any]) -> Plan:
    """`overrides` are parsed settings that hold for every job."""
    top = load_yaml(file)
    if "events" in top and "jobs" not in top:
        raise InputError(f"{file} describes one fit, and has no list of `jobs:`. Run it with `rdsrebin fit --config`.")
    top.allow_only(("defaults", "jobs", "slurm", "logs"))
    jobs, defaults = top.get("jobs"), top.child("defaults")
    if not isinstance(jobs, list) or not jobs or not all(isinstance(job, Section) for job in jobs):
        raise InputError(f"{top.where('jobs')}: jobs must be a list of mappings. Start each with '- events: FILE'.")
    tasks: list[Task] = []
    lines: dict[Path, int] = {}
    for job in jobs:
        for settings, parts in _jobs(defaults, job, overrides):
            _require_own_folder(folder_of(settings), job, lines)
            tasks += [Task(len(tasks) + part, settings, part, parts) for part in range(parts)]
            if len(tasks) > MAX_TASKS:
                raise InputError(f"{file}: more than {MAX_TASKS:,} jobs. Split the batch.")
    logs = values.placed(top.parsed("logs", values.path, f"{file.stem}_logs"), file.parent)
    return Plan(file, tasks, logs, read_resources(top.child("slurm")))


def _jobs(defaults: Section, job: Section, overrides: Mapping[str, Any]) -> Iterator[tuple[Settings, int]]:
    """The jobs that one entry stands for, each with the number of its parts."""
    for section in (defaults, job):
        section.allow_only((*KEYS, "split"), "The keys are the options of `rdsrebin fit --help`, and split.")
    count = values.integer(1, 1000)
    parts = job.parsed("split", count, defaults.parsed("split", count, 1))
    for events in _acquisitions(job if "events" in job else defaults):
        given: dict[str, Any] = {}
        for section in (defaults, job):
            given |= from_section(_filled(section, events[0] if events else Path()))
        try:
            settings = make_settings({**given, "events": events, **overrides})
            require_events(settings)
            if settings.nuclide:
                half_life_of(settings.nuclide)
            if "split" in job and parts > 1 and not settings.frames:
                raise InputError("split shares out a job's frames, but it has none. Add frames, or remove split.")
        except InputError as error:
            raise InputError(f"{job.where()}: {error}") from None
        out = settings.out or job.file.parent / folder_of(settings)
        yield replace(settings, out=out), parts if settings.frames else 1


def _acquisitions(section: Section) -> list[tuple[Path, ...]]:
    """A pattern by itself gives one acquisition for each match. A list, patterns and all, is one acquisition."""
    files = []
    for name in section.parsed("events", values.paths, ()):
        folder = section.file.parent
        if not re.search(r"[*?[]", str(name)) or (folder / name).exists():
            files.append(values.placed(name, folder))
        elif matches := glob.glob(str(name), root_dir=folder, recursive=True):  # noqa: PTH207 (it may be absolute)
            files += [values.placed(match, folder) for match in sorted(matches, key=_natural)]
        else:
            raise InputError(f"{section.where('events')}: no file matches {name} in {absolute(folder)}. Check it.")
    return [tuple(files)] if not isinstance(section.get("events"), str) else [(file,) for file in files]


def _natural(name: str) -> list[Any]:
    """Sorts part2 before part10."""
    return [int(piece) if number % 2 else piece for number, piece in enumerate(re.split(r"(\d+)", name))]


def _filled(section: Section, events: Path) -> Section:
    """The settings of a section, with {stem}, {parent} and {folder} taken from an event file."""
    folder = absolute(events.parent)
    words = {"stem": stem_of(events), "parent": folder.name, "folder": str(folder)}

    def fill(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(fill, value))
        return re.sub(r"\{(stem|parent|folder)\}", lambda at: words[at[1]], value) if isinstance(value, str) else value

    filled = copy.copy(section)
    filled.clear()
    filled.update({key: fill(value) for key, value in section.items() if key not in ("events", "split")})
    return filled


def _require_own_folder(out: Path, job: Section, lines: dict[Path, int]) -> None:
    if (place := out.resolve()) in lines:
        other = "another match of its pattern" if lines[place] == job.line else f"the job on line {lines[place]}"
        raise InputError(
            f"{job.where('out')}: this job has the same output as {other}: {out}. "
            'Give each its own, for example with out: "results/{parent}_{stem}".'
        )
    lines[place] = job.line
