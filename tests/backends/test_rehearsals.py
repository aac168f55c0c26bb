"""What a first run compiles ahead is what it goes on to use."""

import numpy as np
import pytest
from support.oblique_scans import BODY, OPTIONS, traced

from rdsrebin import rebin
from rdsrebin._backends.cpu import native
from rdsrebin._pipeline.doctor import blob_events


@pytest.mark.parametrize(
    "options",
    [
        {"recon": "fbp"},
        {"lam": 1, "aspect": 1, "z_aspect": 1, "slices": 3, "z_range": (-20, 20)},
        {"method": "histogram"},
        {"oblique": True, "lam": 1, "aspect": 1, "z_aspect": 1},
    ],
)
def test_the_expected_kernels_are_those_that_run(monkeypatch, options):
    given = {"events": blob_events(), "sensitivity": np.ones((16, 24)), "radius": 64} | options
    if given.pop("oblique", False):
        given |= OPTIONS | {"events": traced(BODY, 5000).events, "tof": "off"}
    asked, entry = [], native._entry
    monkeypatch.setattr(native, "_entry", lambda signature: (asked.append(signature), entry(signature))[1])
    monkeypatch.setattr(native, "expect", (rehearsals := []).append)
    rebin(device="cpu", threads=2, **given)
    used = set(asked)

    monkeypatch.setattr(native, "_expected", rehearsals)
    asked.clear()
    native._rehearse()
    assert set(asked) - used == set(), "compiled for nothing"
    slow = ("events.", "spline_fit.", "linear.", "projection.", "variation.", "placing.draw", "placing.locate")
    assert [signature for signature in used - set(asked) if signature.kernel.startswith(slow)] == []
