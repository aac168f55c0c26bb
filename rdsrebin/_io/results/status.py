"""Whether a folder already holds the result that some settings would give."""

import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from rdsrebin._io import versions
from rdsrebin._io.results import names
from rdsrebin._monitor import Monitor
from rdsrebin._settings import Settings
from rdsrebin._settings.dump import IN_MEMORY, absolute, as_plain
from rdsrebin._settings.schema import DEFAULTS, SPLINE_METHODS
from rdsrebin._settings.values import shown
from rdsrebin._version import __version__

_SAMPLE_BYTES = 1 << 16
_INCIDENTAL = ("out", "overwrite", "quiet", "threads", "device", "report", "export")
"""Settings that change no number in the result."""


@dataclass(frozen=True)
class ResultStatus:
    state: Literal["missing", "current", "stale", "different"]
    """Missing: nothing would be lost by writing. Stale: the same settings, but an input or the method changed."""
    reason: str = ""
    """For the last two, the end of a sentence that begins with the folder's name."""
    summary: dict[str, Any] = field(default_factory=dict)
    """That of the result in the folder, if there is one."""
    foreign: bool = False
    """A file that no result owns has a name that is needed."""

    @property
    def files(self) -> list[str]:
        return [name for name in self.summary.get("files", ()) if names.is_result_file(name)]


def fingerprints(files: Iterable[Path]) -> list[dict[str, Any]]:
    """What tells, without reading them in full, that these files have changed."""
    return [_fingerprint(file) for file in dict.fromkeys(map(absolute, files))]


def _fingerprint(file: Path) -> dict[str, Any]:
    try:
        status = file.stat()
        with file.open("rb") as stream:
            checksum = zlib.crc32(stream.read(_SAMPLE_BYTES))
            stream.seek(max(status.st_size - _SAMPLE_BYTES, 0))
            checksum = zlib.crc32(stream.read(_SAMPLE_BYTES), checksum)
    except OSError:
        return {"path": str(file)}
    return {"path": str(file), "bytes": status.st_size, "modified_ns": status.st_mtime_ns, "crc32_of_ends": checksum}


def essential(settings: Settings) -> dict[str, Any]:
    """The settings that decide the numbers in a result, as JSON values."""
    return {key: value for key, value in as_plain(settings).items() if key not in _INCIDENTAL}


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the finished result in a folder; empty if there is none."""
    try:
        summary = json.loads((folder / names.SUMMARY).read_bytes())
        whole = isinstance(summary["format_version"], int) and isinstance(summary["settings"], dict)
        whole &= isinstance(summary["files"], dict) and all(isinstance(item["path"], str) for item in summary["inputs"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    return summary if whole else {}


def status_of(folder: Path, settings: Settings) -> ResultStatus:
    summary = read_summary(folder)
    own = [name for name in summary.get("files", ()) if names.is_result_file(name)]
    wanted = names.files_of(settings, [*own, *names.listed(folder)])
    if foreign := [name for name in wanted if name not in own and _size(folder / name) is not None]:
        return ResultStatus("different", f"holds a {foreign[0]} that is not part of a finished result", summary, True)
    if not summary:
        return ResultStatus("missing")
    if reason := _other_origin(summary, settings):
        return ResultStatus("different", reason, summary)
    for recorded in summary["inputs"]:
        if (now := _fingerprint(Path(recorded["path"]))) != recorded:
            change = "has changed" if "bytes" in now else "cannot be read any more"
            return ResultStatus("stale", f"holds a result that is out of date: {recorded['path']} {change}", summary)
    first_release = "axial" not in summary["settings"]  # It had no such setting.
    if first_release and (reason := _superseded(summary, settings)):
        return ResultStatus("stale", f"holds a result that is out of date: {reason}", summary)
    sizes = {name: _size(folder / name) for name in own}
    for name, size in sizes.items():
        if size is not None and summary["files"][name] not in (None, size):
            return ResultStatus("different", f"holds a result whose {name} has been changed", summary)
    if all(sizes.get(name) is not None for name in wanted):
        redo = settings.overwrite and (first_release or summary.get("version") != __version__)
        return ResultStatus("missing" if redo else "current", summary=summary)
    if lost := [name for name, size in sizes.items() if size is not None and name not in wanted]:
        return ResultStatus("different", f"holds a result with a {lost[0]}, which this run would not write", summary)
    return ResultStatus("missing", summary=summary)


def _other_origin(summary: dict[str, Any], settings: Settings) -> str | None:
    if summary["format_version"] > versions.VERSIONS[versions.RESULT]:
        return f"holds a result in format {summary['format_version']}, from a newer rdsrebin"
    if summary.get("derived_from"):
        return f"holds a result that was derived from {summary['derived_from']}"
    before = essential(DEFAULTS) | summary["settings"]
    for key, value in essential(settings).items():
        if IN_MEMORY in (value if isinstance(value, list) else [value]):
            return "holds a result, which cannot be compared with arrays in memory"
        if before[key] != value and (key, value, key in summary["settings"]) != ("axial", "ssrb", False):
            return f"holds a result with other settings ({key}: {_brief(before[key])} there, {_brief(value)} here)"
    return None


def _superseded(summary: dict[str, Any], settings: Settings) -> str | None:
    """Why a result of the first release is not what the same settings and inputs mean today."""
    from rdsrebin._io.readers import ReadOptions, open_events
    from rdsrebin._io.scanners import is_normalisation, load_scanner

    if isinstance(settings.sensitivity, Path) and is_normalisation(settings.sensitivity):
        return "an earlier rdsrebin applied the area factor of the mMR's normalisation twice"
    if settings.recon == "em-tv":
        return "an earlier rdsrebin made its em-tv image, which depended on --method"
    volume = len(summary["shape"]) - bool(summary["frames"]) == 3
    if not volume or settings.method not in SPLINE_METHODS or settings.axial == "ssrb":
        return None
    options = ReadOptions(
        columns=settings.columns,
        group=settings.group,
        length_unit=settings.length_unit,
        angle_unit=settings.angle_unit,
        time_unit=settings.time_unit,
        scanner=load_scanner(settings.scanner, Monitor()) if settings.scanner else None,
    )
    first = next(open_events(settings.events[:1], options, Monitor()).chunks(Counter()), {})
    if "z1" in first and (first["z1"] != first["z2"]).any() and settings.max_ring_difference != 0:
        return "an earlier rdsrebin put its oblique events at their mid-points, which now takes --axial ssrb"
    return None


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value[:3])) + " ..." * (len(value) > 3) or "none"
    return "default" if value is None else value if isinstance(value, str) else shown(value)


def _size(file: Path) -> int | None:
    try:
        return file.stat().st_size
    except OSError:
        return None
