"""The little of a frame's counts that the report shows. It is stored, so that `recon` can draw the report again."""

from typing import TypeAlias

import numpy as np

from rdsrebin._rebin.results import FrameFit, Study
from rdsrebin._types import Array

ReportData: TypeAlias = dict[str, Array]
"""`counts`, `expected`, `pilot` and `correction` of the busiest slice, and `axial`, the first two summed by slice."""


def busiest_slice(study: Study, fit: FrameFit) -> int:
    if study.grid.slices == 1:
        return 0
    return int(np.einsum("zts,zts->z", fit.sinogram, study.sensitivity).argmax())


def report_data_of(study: Study, fit: FrameFit) -> ReportData:
    """Empty for a fit that was read from a result."""
    plane, report_data = busiest_slice(study, fit), {}
    for name in ("counts", "expected", "correction"):
        if (values := getattr(fit, name)) is not None:
            report_data[name] = values.reshape(-1, *values.shape[-2:])[plane].copy()
    if fit.pilot is not None:
        report_data["pilot"] = np.atleast_3d(fit.pilot)[:, :, plane].copy()
    if fit.counts is not None and study.grid.slices > 1:
        report_data["axial"] = np.array([values.sum((1, 2), dtype=float) for values in (fit.counts, fit.expected)])
    return report_data
