"""The order of columns that have no names, told by the hole that detectors leave around the z axis."""

from rdsrebin._errors import InputError
from rdsrebin._io.tables.plausible import LEAST_HOLE, are_numbers, hole
from rdsrebin._io.tables.table import Table
from rdsrebin._monitor import Monitor
from rdsrebin._types import Array

_ACCEPTED = {4: ["x1,y1,x2,y2"], 6: ["x1,y1,z1,x2,y2,z2", "x1,y1,x2,y2,z1,z2"]}
_SUSPECTED = {4: ["x1,x2,y1,y2"], 6: ["z1,x1,y1,z2,x2,y2", "x1,z1,y1,x2,z2,y2", "x1,x2,y1,y2,z1,z2"]}
"""Orders that the hole can reveal, but which could as well have x and y exchanged."""

WIDTHS = tuple(_ACCEPTED)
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
    sample = [values for values in table.sample(table.unnamed).values() if values.dtype.kind in "fiu"]
    numbers = sum(are_numbers([values]) for values in sample)
    if numbers >= max(width - 1, 2) or (numbers == 4 and width == 6 and not _fitting(sample)):
        example = (
            "det1,det2" + ",-" * (width - 2) if numbers < 4 else "ring1,crystal1,ring2,crystal2" + ",-" * (width - 4)
        )
        raise InputError(
            f"{table.label} has {width} columns without names, which hold whole numbers and no negative one. They look "
            f"like crystal numbers, not lengths. Say what each is, such as --columns {example} (- leaves one out), "
            "and pass --scanner."
        )
    if width not in WIDTHS:
        example = {2: "theta,s", 3: "theta,s,z"}.get(width, "x1,y1,x2,y2" + ",-" * min(width - 4, 8))
        raise InputError(
            f"{table.label} has {width} column{'s' * (width > 1)} without names, and only 4 or 6 are taken for "
            f"endpoints. Say what each is, such as --columns {example} (- leaves one out)."
        )
    order = (len(sample) == width and _fitting(sample)) or _ACCEPTED[width][0]
    if order in _SUSPECTED[width]:
        raise InputError(
            f"{table.label} has columns without names, and read as {_ACCEPTED[width][0]} its endpoints do not surround "
            f"the z axis. They do with --columns {order}. Pass that, or the order that is right."
        )
    monitor.notice(f"{table.label} has columns without names; taking them as {order}. --columns sets another order.")
    return order.split(",")


def _fitting(sample: list[Array]) -> str | None:
    """The first order in which these columns surround the z axis."""
    orders = _ACCEPTED.get(len(sample), []) + _SUSPECTED.get(len(sample), [])
    return next((o for o in orders if hole(dict(zip(o.split(","), sample, strict=True))) > LEAST_HOLE), None)
