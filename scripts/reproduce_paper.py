#!/usr/bin/env python3
"""Rerun the experiments of "Sensitivity-Aware Density Estimation in Multiple Dimensions". See docs/paper.md."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from paper import accuracy, pet, regularisation, solver
from paper.run import FULL, QUICK, Run

from rdsrebin import InputError

EXPERIMENTS: dict[str, Callable[[Run], None]] = {
    "samples-2d": partial(accuracy.against_samples, ndim=2),
    "samples-3d": partial(accuracy.against_samples, ndim=3),
    "pictures": accuracy.pictures,
    "degree": accuracy.against_degree,
    "lambda": regularisation.against_lambda,
    "sparsity": regularisation.sparsity,
    "step": solver.step_size,
    "time": solver.time_against_samples,
    "gaussians": pet.gaussians,
    "derenzo": pet.derenzo,
    "brain": pet.brain,
    "scan": pet.measured_scan,
}
NEEDS_A_FILE = ("brain", "scan")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="NAME", help=f"some of {', '.join(EXPERIMENTS)}; default all")
    parser.add_argument("--out", type=Path, default=Path("paper_results"), help="for NAME.md and NAME.png of each")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--brain", type=Path, metavar="IMAGE", help="one slice of activity: .npy, NIfTI or a picture")
    parser.add_argument("--scan", type=Path, metavar="EVENTS", help="a measured scan in any format of `rdsrebin fit`")
    parser.add_argument("--sensitivity", type=Path, metavar="FILE", help="the scan's map or normalisation file")
    parser.add_argument("--config", type=Path, metavar="YAML", help="further options of `rdsrebin fit` for the scan")
    options = parser.parse_args(arguments)
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {', '.join(sorted(unknown))}")
    files = {name: getattr(options, name) for name in (*NEEDS_A_FILE, "sensitivity", "config")}
    for name, path in files.items():
        if path and not path.is_file():
            parser.error(f"--{name}: {path} is not a file")
        if not path and name in options.experiments:
            parser.error(f"the experiment {name} needs --{name} FILE")

    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.experiments or EXPERIMENTS:
        if name in NEEDS_A_FILE and not files[name]:
            print(f"Skipped {name}: it needs --{name} FILE.", file=sys.stderr)
            continue
        started, run = (
            time.process_time(),
            Run(name, options.out, QUICK if options.quick else FULL, options.seed, files),
        )
        try:
            run.carry_out(EXPERIMENTS[name])
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2
        print(f"Finished {name} in {time.process_time() - started:.0f} s of CPU time.", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
