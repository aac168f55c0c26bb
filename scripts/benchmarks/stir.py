"""Whole mMR commands on 2e7 events against STIR's programs, from the folder that STIR_BIN names or else the PATH."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from benchmarks import mmr_scan
from benchmarks.tools import Figures, fit

EVENTS = 20_000_000
SUBSETS, ITERATIONS, TIMED_SUBITERATIONS = 21, 3, 2
IMAGE = "xy output image size (in pixels) := 283"
_SPAN_11 = [(max(11 * k - 5, -60), min(11 * k + 5, 60)) for k in range(-5, 6)]


def home() -> Path | None:
    """Where STIR is installed."""
    program = shutil.which("FBP2D", path=os.environ.get("STIR_BIN"))
    return Path(program).resolve().parents[1] if program else None


def measure() -> Figures:
    if not home():
        print("  skipped: install STIR and set STIR_BIN")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan = mmr_scan.write_list(folder, EVENTS)
        unlisting = _unlist(folder, "flat", [(-60, 60)])
        fbp = _run(folder, "FBP2D", "FBP2DParameters", "input file := flat_f1g1d0b0.hs", IMAGE, prefix="fbp")
        ways = {"histogram": ("--method", "histogram"), "rds with --axial ssrb": ("--axial", "ssrb"), "rds in 3D": ()}
        for label, options in ways.items():
            run = fit(scan, "--fbp", *options, repeats=2)
            costs = f"{run.seconds:.1f} s and {run.peak_mb:,.0f} MB against {unlisting:.0f} + {fbp:.0f} s"
            yield f"× faster than unlisting with SSRB and FBP2D: {label} ({costs})", (unlisting + fbp) / run.seconds

        _unlist(folder, "oblique", _SPAN_11)
        first, more = (_osem(folder, count) for count in (1, 1 + TIMED_SUBITERATIONS))
        osem = (more - first) / TIMED_SUBITERATIONS * SUBSETS * ITERATIONS
        run = fit(scan, "--method", "guided", "--recon", "em-tv", repeats=1)
        costs = f"{run.seconds:.0f} s and {run.peak_mb:,.0f} MB against {osem:.0f} s"
        yield f"× faster than the subiterations of 3D OSEM: guided with em-tv ({costs})", osem / run.seconds


def _unlist(folder: Path, name: str, segments: list[tuple[int, int]]) -> float:
    """Into a sinogram for each of these ranges of ring differences."""
    least, most = (",".join(str(ends[side]) for ends in segments) for side in (0, 1))
    planes = ",".join(str(127 - 2 * max(low, -high, 0)) for low, high in segments)
    axes = {4: ("segment", len(segments)), 3: ("view", 252), 2: ("axial coordinate", f"{{{planes}}}")}
    axes[1] = ("tangential coordinate", 344)
    keys = ["!INTERFILE :=", "name of data file := template.s", "originating system := Siemens mMR"]
    keys += ["!type of data := PET", "!PET data type := Emission", "applied corrections := {None}"]
    keys += ["!number format := float", "!number of bytes per pixel := 4", "number of dimensions := 4"]
    for k, (label, size) in axes.items():
        keys += [f"matrix axis label [{k}] := {label}", f"!matrix size [{k}] := {size}"]
    keys += [
        f"minimum ring difference per segment := {{{least}}}",
        f"maximum ring difference per segment := {{{most}}}",
    ]
    (folder / "template.hs").write_text("\n".join([*keys, "!END OF INTERFILE :=", ""]))
    (folder / "template.s").touch()
    keys = ["input file := scan.l.hdr", "template_projdata := template.hs", "store delayeds := 0"]
    return _run(folder, "lm_to_projdata", "lm_to_projdata Parameters", *keys, prefix=name)


def _osem(folder: Path, subiterations: int) -> float:
    """With STIR's default ray tracer. The FBP image's file, set to 1, spares the time of a sensitivity image."""
    np.ones((folder / "fbp.v").stat().st_size // 4, "<f4").tofile(folder / "fbp.v")
    objective = "PoissonLogLikelihoodWithLinearModelForMeanAndProjData"
    keys = [f"objective function type := {objective}", f"{objective} Parameters :=", "sensitivity filename := fbp.hv"]
    keys += ["input file := oblique_f1g1d0b0.hs", "use subset sensitivities := 0", "recompute sensitivity := 0"]
    keys += [f"End {objective} Parameters :=", "initial estimate := fbp.hv", f"number of subsets := {SUBSETS}"]
    keys += [f"number of subiterations := {subiterations}"]
    keys += [f"save estimates at subiteration intervals := {subiterations}"]
    return _run(folder, "OSMAPOSL", "OSMAPOSLParameters", *keys, prefix="osem")


def _run(folder: Path, program: str, title: str, *keys: str, prefix: str) -> float:
    """The seconds that a program takes on a file of these parameters."""
    installed = home()
    assert installed
    lines = [f"{title} :=", *keys, f"output filename prefix := {prefix}", "END :=", ""]
    (folder / "stir.par").write_text("\n".join(lines))
    settings = {"STIR_CONFIG_DIR": str(next(installed.glob("share/STIR-*/config"), ""))} | dict(os.environ)
    start = time.perf_counter()
    subprocess.run([installed / "bin" / program, "stir.par"], cwd=folder, env=settings, check=True, capture_output=True)
    return time.perf_counter() - start
