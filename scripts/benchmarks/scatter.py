"""What `--scatter auto` adds to a whole mMR volume of a thorax. The estimate takes at most 2e7 events of any list."""

import tempfile
from pathlib import Path

from benchmarks.tools import Figures, command, fit


def measure() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        body = ("--phantom", "thorax", "--scanner", "mmr", "--scatter", "--randoms", 0.2)
        command("simulate", *body, "--count", 5e6, "--angles", 16, "--bins", 17, "--out", folder, "--quiet")
        scan = Path(folder, "events.h5"), "--scanner", "mmr", "--mu-map", Path(folder, "mu.nii.gz"), "--fbp"
        plain, corrected = fit(*scan, repeats=2), fit(*scan, "--scatter", "auto", repeats=2)
        label = f"{corrected.seconds:.1f} s, of which the estimate {corrected.stages['scatter']:.1f}"
        yield f"× the time without it ({label})", corrected.seconds / plain.seconds
        yield "× the memory", corrected.peak_mb / plain.peak_mb
