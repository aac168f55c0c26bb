"""A whole mMR volume from a list of 1e8 oblique events, with automatic λ and FBP. Needs 0.5 GB of temporary space."""

import tempfile
from pathlib import Path

from benchmarks import mmr_scan
from benchmarks.tools import Figures, Run, fit

EVENTS = 100_000_000


def measure() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        scan = mmr_scan.write_list(Path(folder), EVENTS), "--fbp"
        ssrb = fit(*scan, "--axial", "ssrb", repeats=2)
        yield f"MB at the peak with --axial ssrb ({_described(ssrb)})", ssrb.peak_mb
        for name, options in (("rds", ()), ("guided", ("--method", "guided"))):
            run = fit(*scan, *options, repeats=1)
            yield f"× the time of that: {name} in 3D ({_described(run)})", run.seconds / ssrb.seconds
            yield "MB at its peak", run.peak_mb


def _described(run: Run) -> str:
    stages = (f"{stage} {seconds:.1f}" for stage, seconds in run.stages.items() if stage != "total" and seconds > 0.5)
    return f"{run.seconds:.1f} s: {', '.join(stages)}"
