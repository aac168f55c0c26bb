"""Whether the first values of a table can be what their columns are taken for.

Detectors surround the scanner's axis, so in the plane across it the endpoints leave a hole around the origin. In any
other pair of columns they do not.
"""

from collections.abc import Iterable, Mapping
from shlex import quote

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.tables.table import Table
from rdsrebin._types import Array

LEAST_HOLE = 0.3
_CLEAR_HOLE = 0.5
_LEAST_EVENTS = 50
_MOST_EVENTS = 10_000
_LEAST_TOFS = 200
"""Fewer values say too little about their unit."""
_LEAST_TOF_PS = 20
"""3 mm, which any body and any timing resolution exceed."""
_MOST_TOF_BINS = 64


@np.errstate(invalid="ignore", over="ignore")
def hole(ends: Mapping[str, Array], axes: str = "xy") -> float:
    """The radius that the endpoints leave empty, over their typical radius; 0 if they do not surround the origin."""
    points = np.array([[ends[axis + end][:_MOST_EVENTS] for end in "12"] for axis in axes], float)
    u, v = points[..., (np.abs(points) < 1e30).all(axis=(0, 1))]
    if u.shape[1] < _LEAST_EVENTS or not (u.min() < 0 < u.max() and v.min() < 0 < v.max()):
        return 0.0
    radii = np.hypot(u, v)
    radii = np.sort(radii[radii > 0])  # rows of zeros are padding
    return float(radii[len(radii) // 100] / radii[len(radii) // 2])


@np.errstate(invalid="ignore")
def are_numbers(columns: Iterable[Array]) -> bool:
    """Whether the columns hold nothing but whole numbers from 0, and enough of them to tell."""
    values = np.array([column[:_MOST_EVENTS] for column in columns], float)
    values = values[:, np.isfinite(values).all(axis=0)] if len(values) else np.empty((0, 0))
    return values.shape[1] >= _LEAST_EVENTS and bool((values == np.abs(values.round())).all())


def unlike_detectors(ends: Mapping[str, Array], fields: Mapping[str, str]) -> str:
    """Why the endpoints, read from these fields, are not on detectors around the z axis, if they clearly are not."""
    if are_numbers(ends[axis + end] for axis in "xy" for end in "12"):
        return (
            "the endpoints are whole numbers and none is negative, so they do not surround the z axis. If they are "
            "crystal numbers, name them ring1, crystal1, ring2, crystal2 with --columns, and pass --scanner"
        )
    if "z1" in ends and hole(ends) < LEAST_HOLE:
        turned = max(("yzx", "zxy"), key=lambda axes: hole(ends, axes[:2]))
        if hole(ends, turned[:2]) > _CLEAR_HOLE:
            pairs = list(zip("xyz", turned, strict=True))
            columns = ",".join(f"{ours}{end}={fields[theirs + end]}" for end in "12" for ours, theirs in pairs)
            return (
                f"the endpoints surround the {turned[2]} axis, but slices are cut across z. "
                f"Turn the axes with --columns {quote(columns)}"
            )
    for axis in "xy":
        values = np.concatenate([ends[axis + end][:_MOST_EVENTS] for end in "12"])
        values = values[np.isfinite(values)]
        if len(values) >= 2 * _LEAST_EVENTS and (values.min() >= 0 or values.max() <= 0) and values.any():
            return (
                f"the endpoints have {axis} from {values.min():.4g} to {values.max():.4g} mm, so they do not surround "
                "the z axis, on which the field of view is centred. Subtract the position of the scanner's centre"
            )
    return ""


@np.errstate(invalid="ignore")
def unlike_tof(table: Table, field: str, has_unit: bool) -> str:
    """Why the first values of a column are no differences of arrival times, if they are not."""
    try:
        values = table.sample([field]).get(field, np.empty(0))
    except InputError:
        return "it holds more than numbers"
    if values.dtype.kind not in "fiu":
        return "it holds more than numbers"
    values = values[np.isfinite(values)].astype(float)
    if len(values) < _LEAST_TOFS:
        return ""
    if values.min() == values.max():
        return f"it is always {values[0]:g}"
    reach = np.abs(values).max()
    if not has_unit and reach < (_MOST_TOF_BINS if (values == values.round()).all() else _LEAST_TOF_PS):
        return f"it reaches only {reach:.3g}, so it seems to hold bin numbers, or another unit than ps. State its unit"
    return ""
