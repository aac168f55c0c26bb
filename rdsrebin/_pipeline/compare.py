"""A comparison of methods as a folder of files."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from rdsrebin._backends.backend import Backend
from rdsrebin._io import comparison as tables
from rdsrebin._io.files import replacing
from rdsrebin._io.maps.truth import read_truth
from rdsrebin._io.results.names import stem_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.comparison import Comparison
from rdsrebin._pet.inputs import Inputs
from rdsrebin._pet.weights import regridded
from rdsrebin._pipeline.contest import contest
from rdsrebin._pipeline.output import spare_inputs
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import Settings
from rdsrebin._types import Array

CSV, JSON, FIGURE = "compare.csv", "compare.json", "compare.png"


def compare(settings: Settings, methods: Sequence[str], truth: Path | None, monitor: Monitor) -> Comparison:
    """Write all the files, or none. An earlier comparison is refused before the work, unless it may be replaced."""
    settings = replace(settings, recon=None)
    folder = settings.out or Path(f"{stem_of(settings.events[0])}_compared")
    names = [*([FIGURE] if settings.report else []), CSV, JSON]
    inputs = load_inputs(settings, monitor)
    true = _truth_on_grid(truth, inputs, monitor) if truth else None
    spare_inputs(folder, (FIGURE, CSV, JSON), [*inputs.files, *([truth] if truth else [])])
    with ExitStack() as stack:
        path = {name: stack.enter_context(replacing(folder / name, settings.overwrite)) for name in reversed(names)}
        found = contest(settings, inputs, methods, true, monitor)
        tables.write_csv(path[CSV], found)
        tables.write_json(path[JSON], found, settings, truth, monitor.warnings)
        if settings.report:
            from rdsrebin._io.report.comparison import draw_comparison

            draw_comparison(path[FIGURE], f"Methods compared on {settings.events[0].name}", found, monitor.warnings)
        elif settings.overwrite:
            (folder / FIGURE).unlink(missing_ok=True)  # it would show an earlier comparison
    monitor.notice(f"Wrote {folder} ({', '.join(names)}).")
    return found


def _truth_on_grid(path: Path, inputs: Inputs, monitor: Monitor) -> list[Array]:
    values, extent = read_truth(path, inputs.grid, inputs.frame_count, monitor)
    return [regridded(Backend(), frame, extent, inputs.grid) for frame in values]
