"""A summary in words, for the terminal and the report."""

from typing import Any

from rdsrebin._wording import dimensions


def describe_events(summary: dict[str, Any]) -> str:
    events = summary["events"]
    dropped = ", ".join(f"{count:,} ({reason})" for reason, count in events["dropped"].items() if count)
    if not dropped:
        return f"{events['used']:,}, all used"
    return f"{events['used']:,} of {events['read']:,} used; dropped: {dropped}"


def describe_counts(summary: dict[str, Any]) -> str:
    """The prompts, delayeds and fitted trues of all frames together. Empty without delayeds."""
    prompts, delayed, trues = (
        sum(summary[key]) if summary["frames"] else summary[key] for key in ("prompts", "delayed", "trues")
    )
    return f"{prompts:,.0f} prompts, {delayed:,.0f} delayeds, {trues:,.0f} fitted trues" if delayed else ""


def describe_scatter(summary: dict[str, Any]) -> str:
    """Empty unless it was estimated."""
    share = _span(summary["scatter_fraction"], ".0%")
    return share and f"{share} of the prompts less the randoms"


def describe_grid(summary: dict[str, Any]) -> str:
    shape = summary["shape"]
    axes = ["frames"] * bool(summary["frames"])
    axes += ["slices", "angles", "bins"][len(axes) - len(shape) :]
    sizes = " × ".join(f"{size} {axis if size > 1 else axis[:-1]}" for size, axis in zip(shape, axes, strict=True))
    return f"{sizes}, radius {summary['radius_mm']:.4g} mm"


def describe_fit(summary: dict[str, Any]) -> str:
    parts = [summary["method"]]
    for key, name in (("lambda", "λ"), ("aspect", "aspect"), ("z_aspect", "z aspect")):
        if span := _span(summary[key], ".3g"):
            parts.append(f"{name} {span}")
    knots = {tuple(shape) for shape in (summary["knots"] if summary["frames"] else [summary["knots"]]) if shape}
    if len(knots) == 1:
        parts.append(f"{dimensions(*knots)} knots")
    if knots:
        verdict = "converged in" if summary["converged"] else "NOT converged after"
        parts.append(f"{verdict} {_span(summary['iterations'], 'd')} iterations on the {summary['device'].upper()}")
    return ", ".join(parts)


def describe_resolution(summary: dict[str, Any]) -> str:
    """Empty for a result that does not state it."""
    widths, lesions = (summary[key] if summary["frames"] else [summary[key]] for key in ("resolution_mm", "lesions"))
    spans = {name: _span([own[name] for own in widths if own], ".3g") for name in ("radial", "tangential", "axial")}
    if not (text := ", ".join(f"{name} {span} mm" for name, span in spans.items() if span)):
        return ""
    if summary["settings"]["resolution"]:
        return f"{text}; linear"
    count = max(map(len, lesions))
    most = "up to " * (len(lesions) > 1)
    return text + f"; {most}{count} significant spot{'s' * (count > 1)} restored" * bool(count)


def _span(values: Any, style: str) -> str:
    """One value, or the range of those of all frames."""
    known = sorted(value for value in (values if isinstance(values, list) else [values]) if value)
    return " to ".join(dict.fromkeys(format(value, style) for value in known[:1] + known[-1:]))
