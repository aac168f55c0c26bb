"""How the time of a command grows with events and knots, and falls with threads."""

from benchmarks.tools import FIXED, Figures, Run, fit, scan


def measure() -> Figures:
    for name, options in (("fixed λ", FIXED), ("automatic", ())):
        with scan(512, 1e6) as events:
            base = fit(*events, *options, "--threads", 2)
            yield _against(base, f"{name}, one thread for two", fit(*events, *options, "--threads", 1))
            finer = fit(*events, *options, "--angles", 1620, "--bins", 1620, "--threads", 2, repeats=2)
            yield _against(base, f"{name}, ten times the bins and knots", finer)
        with scan(512, 1e7) as events:
            yield _against(base, f"{name}, ten times the events", fit(*events, *options, "--threads", 2, repeats=3))


def _against(base: Run, label: str, run: Run) -> tuple[str, float]:
    stages = [stage for stage in ("read", "select", "solve") if base.stages[stage] > 1e-3]
    ratios = ", ".join(f"{stage} {run.stages[stage] / base.stages[stage]:.1f}×" for stage in stages)
    return f"× the time: {label} ({ratios})", run.seconds / base.seconds
