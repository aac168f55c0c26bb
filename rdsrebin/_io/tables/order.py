"""The order of columns that have no names.

Detectors surround the scanner's axis, so in the true (x, y) plane the endpoints leave a hole around the origin. In any
other pair of columns they do not. That tells a wrong order from the usual one.
"""

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.tables.table import Table
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_ACCEPTED = {4: ["x1,y1,x2,y2"], 6: ["x1,y1,z1,x2,y2,z2", "x1,y1,x2,y2,z1,z2"]}
_SUSPECTED = {4: ["x1,x2,y1,y2"], 6: ["z1,x1,y1,z2,x2,y2", "x1,z1,y1,x2,z2,y2", "x1,x2,y1,y2,z1,z2"]}
"""Orders that the hole can reveal, but which could as well have x and y exchanged."""

WIDTHS = tuple(_ACCEPTED)
_LEAST_HOLE = 0.3
_LEAST_EVENTS = 50
_MAP_WIDTH = 32
"""Few tables of events have this many columns, and few sinograms have fewer bins."""


def usual_order(table: Table, monitor: Monitor) -> list[str]:
    """What the unnamed columns are. Refuses where the values speak for an order that only the user can confirm."""
    width = len(table.unnamed)
    if width >= _MAP_WIDTH:
        raise InputError(
            f"{table.label} has {width} columns without names, which looks like a sinogram and not like events. "
            "Pass a sensitivity map as --sensitivity; if these are events, say what each column is with --columns."
        )
    if width not in WIDTHS:
        example = {2: "theta,s", 3: "theta,s,z"}.get(width, "x1,y1,x2,y2" + ",-" * min(width - 4, 8))
        raise InputError(
            f"{table.label} has {width} column{'s' * (width > 1)} without names, and only 4 or 6 are taken for "
            f"endpoints. Say what each is, such as --columns {example} (- leaves one out)."
        )
    sample = [values[:10_000] for values in table.sample(table.unnamed).values() if values.dtype.kind in "fiu"]
    order = _ACCEPTED[width][0]
    if len(sample) == width:
        rows = np.array(sample, float)
        rows = rows[:, (np.abs(rows) < 1e30).all(axis=0)]
        fitting = (o for o in _ACCEPTED[width] + _SUSPECTED[width] if _hole(rows, o) > _LEAST_HOLE)
        order = next(fitting, order)
    if order in _SUSPECTED[width]:
        raise InputError(
            f"{table.label} has columns without names, and read as {_ACCEPTED[width][0]} its endpoints do not surround "
            f"the z axis. They do with --columns {order}. Pass that, or the order that is right."
        )
    monitor.notice(f"{table.label} has columns without names; taking them as {order}. --columns sets another order.")
    return order.split(",")


def _hole(rows: Array, order: str) -> float:
    """The radius that the endpoints leave empty, over their typical radius; 0 if they do not surround the origin."""
    column = dict(zip(order.split(","), rows, strict=True))
    x, y = (np.array([column[axis + "1"], column[axis + "2"]]) for axis in "xy")
    if x.shape[1] < _LEAST_EVENTS or not (x.min() < 0 < x.max() and y.min() < 0 < y.max()):
        return 0.0
    radii = np.hypot(x, y)
    radii = np.sort(radii[radii > 0])  # rows of zeros are padding
    return float(radii[len(radii) // 100] / radii[len(radii) // 2])
