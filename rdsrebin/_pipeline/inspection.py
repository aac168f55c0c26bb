"""What an acquisition holds, for people and for scripts."""

from typing import Any

from rdsrebin._io import versions
from rdsrebin._io.tables.columns import listing
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.survey import Span, survey
from rdsrebin._pipeline.steps.events import first_chunk, open_source, warn_of_other_unit
from rdsrebin._settings import Settings
from rdsrebin._wording import filled

_RANGES = {"time": "time_span_s", "distance": "abs_s_range_mm", "z": "z_range_mm", "detector": "detector_radius_mm"}
_RANGES |= {"tof": "tof_range_ps"}
_INDENT = 14


def inspect_events(settings: Settings, monitor: Monitor) -> dict[str, Any]:
    """The findings of one pass over the events, as JSON values."""
    source = open_source(settings, monitor)
    facts = source.facts
    radius = facts.known_radius_mm
    warn_of_other_unit(source, first_chunk(source), radius, monitor)
    found = survey(source, monitor)
    spans = {key: found.spans.get(name, Span()) for name, key in _RANGES.items()}
    return {
        "format_version": versions.VERSIONS[versions.INSPECTION],
        "format": facts.format,
        "files": [str(path) for path in facts.files],
        "columns": {name: facts.origins.get(name, "") for name in facts.columns},
        "prompts": found.prompts,
        "delayed": found.delayed,
        "unusable": found.unusable,
        "left_out": dict(found.left_out),
        "total_weight": found.total_weight,
        **{key: None if span.is_empty else [span.low, span.high] for key, span in spans.items()},
        "fov_radius_mm": radius,
        "tof": "tof" in facts.columns,
        "tof_fwhm_ps": facts.tof_fwhm_ps,
        "energy_window_kev": facts.energy_window_kev and list(facts.energy_window_kev),
        "energy_resolution": facts.energy_resolution,
        "duration_s": facts.duration_s,
        "bed_positions_mm": [bed.offset_mm for bed in facts.beds] or ([] if facts.bed_mm is None else [facts.bed_mm]),
        "scanner": facts.scanner.name if facts.scanner else None,
        "patient_position": facts.patient_position,
        "metadata": facts.metadata,
        "warnings": monitor.warnings,
    }


def as_text(findings: dict[str, Any], width: int) -> str:
    """The findings as a list of labelled lines, without those that do not apply."""

    def between(key: str, unit: str, digits: int = 2) -> list[str]:
        ends = dict.fromkeys(f"{end:,.{digits}f}" for end in findings[key] or ())
        return [f"{' to '.join(ends)} {unit}"] if ends else []

    def single(key: str, form: str = "{}") -> list[str]:
        return [form.format(findings[key])] if findings[key] else []

    times, longest = findings["time_span_s"], max(map(len, findings["columns"]))
    (resolution,) = single("tof_fwhm_ps", "resolution {:.0f} ps FWHM") or ["resolution not stated"]
    beds = [f"{position:g}" for position in findings["bed_positions_mm"]]
    rows = {
        "Files": findings["files"],
        "Format": [findings["format"]],
        "Columns": [
            f"{name:{longest}}  from {origin}" if origin else name for name, origin in findings["columns"].items()
        ],
        "Prompts": [f"{findings['prompts']:,}"],
        "Delayed": [f"{findings['delayed']:,}"],
        "Unusable": single("unusable", "{:,} of these are NaN or have coincident endpoints"),
        "Left out": [f"{count:,}: {reason}" for reason, count in findings["left_out"].items()],
        "Total weight": single("total_weight", "{:,.6g}"),
        "Time": [f"{text}, lasting {times[1] - times[0]:,.3f} s" for text in between("time_span_s", "s", 3)],
        "Duration": single("duration_s", "{:g} s stated" + ", in the longest bed position" * (len(beds) > 1)),
        "TOF": [f"{text}, {resolution}" for text in between("tof_range_ps", "ps", 0)],
        "Energy": between("energy_window_kev", "keV", 0) + single("energy_resolution", "{:.3g}% FWHM at 511 keV"),
        "|s|": between("abs_s_range_mm", "mm"),
        "z": between("z_range_mm", "mm"),
        "Endpoints": between("detector_radius_mm", "mm from the axis"),
        "Field radius": single("fov_radius_mm", "{:g} mm") or ["not stated"],
        "Scanner": single("scanner"),
        "Bed": [f"{listing(beds)} mm" + ", added to z" * (len(beds) > 1)] if beds not in ([], ["0"]) else [],
        "Position": single("patient_position"),
        "Study": [f"{key}: {value}" for key, value in findings["metadata"].items()],
    }
    lines = []
    for label, parts in rows.items():
        pieces = filled("\n".join(parts), max(width - _INDENT, 1), 2).splitlines()
        lines += [f"{'' if k else label:{_INDENT}}{piece}" for k, piece in enumerate(pieces)]
    return "\n".join(lines)
