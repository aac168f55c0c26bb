"""Small lesions, linear results and errors from oblique events, against the body that their photons came from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support.oblique_scans import BODY, FIXED, GRID, mean_in, traced

from rdsrebin import rebin
from rdsrebin._pet.simulation.bodies import WATER, Solid

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("cli")]
TISSUE = replace(BODY[0], mu_per_mm=WATER)
SMALL = Solid("lesion", (32.5, 7.5, 12.5), (5, 5, 5), 8)


def track(sinogram, solid, within_mm=5):
    """The mean along a solid's track, less that along the track of its mirror image in the same slice."""
    x, y, z = solid.centre_mm
    s, plane = (x * np.cos(GRID.theta) + y * np.sin(GRID.theta))[:, None], sinogram[abs(GRID.z - z).argmin()]
    return plane[abs(GRID.s - s) < within_mm].mean() - plane[abs(GRID.s + s) < within_mm].mean()


@pytest.mark.parametrize("tof", [False, True])
def test_a_linear_result_has_the_lesion_that_the_pilot_of_a_short_frame_lacks(tof):
    scan = traced((TISSUE, SMALL), 600_000)
    result = rebin(**scan.write(tof), **FIXED, frames="20x1", resolution=12, report=False)
    right = gaussian_filter(scan.sinogram, (12 / 2.3548 / 5, 0, 12 / 2.3548 / 5))
    assert track(result.sinogram.sum(axis=0), SMALL) == pytest.approx(track(right, SMALL), rel=0.1)
    assert result.sinogram.sum() == pytest.approx(right.sum(), rel=0.02)


def test_a_linear_result_keeps_its_total_where_no_image_explains_the_events():
    options = traced().write() | {"mu_map": None}
    result = rebin(**options, **FIXED, resolution=12, report=False)
    assert (result.sinogram * result.sensitivity).sum() == pytest.approx(300_000, rel=0.015)


def test_a_small_lesion_in_a_sparse_scan_keeps_most_of_its_activity():
    scan = traced((TISSUE, SMALL), 40_000)
    result = rebin(**scan.write(), fbp=True, report=False)
    (found,) = result.summary["lesions"]
    assert found["centre_mm"] == pytest.approx(SMALL.centre_mm, abs=3)
    assert 0.6 < mean_in(result.image, SMALL) / mean_in(scan.image, SMALL) < 1.2


@pytest.mark.parametrize("method", ["rds", "guided"])
def test_the_flat_end_of_a_dense_body_is_no_lesion(method):
    result = rebin(**traced((BODY[0],), 600_000).write(tof=False), method=method, report=False)
    assert not result.summary["lesions"]


def test_the_bootstrap_of_a_linear_result_is_the_spread_over_frames():
    scan = traced((TISSUE, SMALL), 600_000)
    options = scan.write() | FIXED | {"resolution": 12, "fbp": True, "report": False}
    inside = np.hypot(GRID.s[:, None], GRID.s)[..., None] + 0 * GRID.z < 30 * (abs(GRID.z) < 30)
    spread = rebin(**options, frames="10x2").image[inside].var(axis=-1, ddof=1).mean() ** 0.5
    stated = np.square(rebin(**options, frames="1x2", bootstrap=10).image_sd[inside]).mean() ** 0.5
    assert stated == pytest.approx(spread, rel=0.2)
