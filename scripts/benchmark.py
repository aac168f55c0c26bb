"""Speed and memory, as ratios to peers in the same run. Run it on an idle machine:

    python scripts/benchmark.py [NAME ...]

With no name, all run, which takes about ten minutes on two cores. A name is a module in `benchmarks/`.
"""

import os
import sys
from importlib import import_module

from rdsrebin._cli.console import keep_freed_memory

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"  # as the command sets them

NAMES = (
    "accuracy",
    "fit",
    "events",
    "formats",
    "fbp",
    "volume",
    "scatter",
    "stir",
    "projector",
    "first_run",
    "scaling",
    "bandwidth",
    "kde",
    "gpu",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. There are {', '.join(NAMES)}.")
    keep_freed_memory()  # as the command does
    for name in names or NAMES:
        print(f"{name}:", flush=True)
        for label, value in import_module(f"benchmarks.{name}").measure():
            print(f"  {value:>9,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}  {label}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
