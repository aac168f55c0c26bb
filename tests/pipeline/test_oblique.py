"""Whole fits of oblique events, held against the body that their photons were traced from."""

import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.oblique_scans import BODY, COLD, FIXED, GRID, LESION, POINT, RING, error_db, mean_in, traced

from rdsrebin import rebin
from rdsrebin._pet.simulation.bodies import AIR
from rdsrebin._pipeline.steps import oblique
from rdsrebin._rebin.oblique import sizing

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("cli")]
AUTO = dict.fromkeys(FIXED)


def fit(options, **changes):
    return rebin(**{k: v for k, v in ({"recon": "fbp"} | FIXED | options | changes).items() if v is not None})


def inner_db(result, scan):
    """Without the slices on either side of the body's flat ends, whose blur would outweigh all other error."""
    return error_db(result.sinogram[5:-5], scan.sinogram[5:-5])


def warns(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def flags(options):
    pairs = ((f"--{'lambda' if k == 'lam' else k.replace('_', '-')}", *np.atleast_1d(v)) for k, v in options.items())
    return [word for pair in pairs for word in pair if word != "--events"]


def test_placed_events_keep_the_lesion_the_cold_region_and_the_total():
    scan = traced()
    placed, plain = (fit(scan.write(tof=False), axial=axial) for axial in (None, "ssrb"))
    assert inner_db(placed, scan) < min(-23, inner_db(plain, scan) - 2.5)
    assert placed.sinogram.sum() == pytest.approx(scan.sinogram.sum(), rel=0.01)
    assert (placed.sinogram * placed.sensitivity).sum() == pytest.approx(placed.summary["trues"], rel=1e-4)
    lesion = mean_in(scan.image, LESION)
    assert mean_in(plain.image, LESION) < 0.65 * lesion < 0.8 * lesion < mean_in(placed.image, LESION) < 1.05 * lesion
    assert abs(mean_in(placed.image, COLD, -6)) < 0.02 * lesion
    assert warns(plain, "--axial 3d") and not placed.summary["warnings"]


@pytest.mark.parametrize("coarsening", [2, 12])
def test_each_oblique_lor_has_its_own_attenuation_however_rough_the_pilot(monkeypatch, coarsening):
    scan = traced()
    monkeypatch.setattr(oblique, "ROUGH", replace(sizing.ROUGH, coarsening=coarsening))
    monkeypatch.setattr(sizing, "_FLATTEST", coarsening / 13)
    result = fit(scan.write())
    np.testing.assert_allclose(
        result.sinogram.sum(axis=(1, 2))[5:-5] / scan.sinogram[5:-5].sum(axis=(1, 2)), 1, atol=0.08
    )
    assert error_db(result.sinogram, scan.sinogram) < -18.5


def test_the_scale_is_that_of_ssrb():
    options = traced((replace(BODY[0], mu_per_mm=AIR, half_axes_mm=(30, 30, 40)),), 100_000).write(tof=False)
    placed, plain = (fit(options, axial=axial, method="histogram", **AUTO) for axial in ("3d", "ssrb"))
    assert placed.sinogram.sum() == pytest.approx(plain.sinogram.sum(), rel=0.01)


@pytest.mark.parametrize("tof", [False, True])
def test_a_point_off_the_axis_stays_in_its_slices(tof):
    options = traced(POINT, 20_000).write(tof)
    placed, plain = (fit(options, axial=axial).sinogram.sum(axis=(1, 2)) for axial in ("3d", "ssrb"))
    near = abs(GRID.z - 22.5) < 6
    assert placed[near].sum() > 0.95 * placed.sum() and plain[near].sum() < 0.85 * plain.sum()
    assert placed @ GRID.z / placed.sum() == pytest.approx(22.5, abs=0.7)


@pytest.mark.parametrize("ends", ["on crystals", "anywhere"])
@pytest.mark.parametrize("planes", ["all", "one"])
def test_a_map_alone_serves_as_well_as_the_scanner(ends, planes, caplog):
    scan, rng, moved = traced(), np.random.default_rng(0), {}
    for end in "12" * (ends == "anywhere"):
        turn, rise = rng.uniform(-0.5, 0.5, (2, len(scan.events["x1"])))
        point = (scan.events[f"x{end}"] + 1j * scan.events[f"y{end}"]) * np.exp(2j * np.pi / 108 * turn)
        moved |= {f"x{end}": point.real, f"y{end}": point.imag, f"z{end}": scan.events[f"z{end}"] + 5 * rise}
    values = RING.map(GRID).values
    with caplog.at_level(logging.INFO, "rdsrebin"):
        result = fit(scan.write(False, **moved), scanner=None, sensitivity=values if planes == "all" else values[11])
    assert inner_db(result, scan) < -21
    assert "radius 90 mm, and a length of 120 mm" in caplog.text


def test_tof_places_events_better_than_the_pilot_alone():
    scan = traced()
    timed, untimed = (fit(scan.write(), tof=tof, method="histogram", axial="3d", **AUTO) for tof in ("auto", "off"))
    moved = [np.abs(result.sinogram - scan.sinogram).sum() for result in (timed, untimed)]
    assert not np.array_equal(timed.sinogram, untimed.sinogram) and moved[0] < moved[1]


def test_tof_in_coarse_bins_is_used():
    scan = traced()
    result = fit(
        scan.write() | {"events": scan.events | {"tof": np.rint(scan.events["tof"] / 150) * 150}}, tof_fwhm=120
    )
    assert not result.summary["warnings"] and inner_db(result, scan) < -23


@pytest.mark.parametrize(
    ("factor", "options", "advice"),
    [
        (-1, {"tof_fwhm": 120}, "Pass --tof flip"),
        (1, {"tof_fwhm": 120, "tof": "flip"}, "Leave out --tof flip"),
        (1, {}, "--tof-fwhm PS"),
        (1e-3, {"tof_fwhm": 120}, "unit"),
        (1e3, {"tof_fwhm": 120}, "unit"),
    ],
)
def test_doubtful_tof_is_left_out_with_a_warning(factor, options, advice):
    scan = traced(POINT, 20_000)
    given = scan.write() | {"events": {k: scan.events[k] for k in ("x1", "y1", "z1", "x2", "y2", "z2")}}
    result = fit(given | {"events": given["events"] | {"tof": factor * scan.events["tof"]}}, **options)
    assert warns(result, advice)
    np.testing.assert_array_equal(result.sinogram, fit(given).sinogram)


def test_a_centred_cylinder_raises_no_doubt_about_the_sign():
    options = traced((replace(BODY[0], mu_per_mm=AIR, half_axes_mm=(30, 30, 40)),), 100_000).write()
    assert not warns(fit(options), "flip")


@pytest.mark.parametrize(("shortfall_mm", "least", "most_db"), [(0, 0.93, -31.5), (0.4, 0.88, -27)])
def test_guided_keeps_the_last_slice_of_a_dense_cylinder(shortfall_mm, least, most_db):
    scan = traced((BODY[0],), 600_000)
    affine = np.diag([1, 1, 1 - shortfall_mm / 40, 1]) @ scan.mu_map.affine
    result = fit(replace(scan, mu_map=replace(scan.mu_map, affine=affine)).write(), method="guided", **AUTO)
    assert least < result.sinogram[[4, -5]].sum() / scan.sinogram[[4, -5]].sum() < 1.05
    assert error_db(result.sinogram, scan.sinogram) < most_db


def test_guided_is_far_ahead_and_resamples(cli):
    scan = traced()
    result = fit(scan.write(), method="guided", recon="em-tv", out="guided", report=False, **AUTO)
    assert error_db(result.sinogram, scan.sinogram) < -24.5 and inner_db(result, scan) < -27
    assert result.image.sum() == pytest.approx(scan.image.sum(), rel=0.02) and error_db(result.image, scan.image) < -18
    assert mean_in(result.image, LESION) == pytest.approx(mean_in(scan.image, LESION), rel=0.1)
    cli("resample", "guided", "--slices", 12, "--out", "thick", "--no-report")
    with h5py.File("thick/sinogram.h5") as file:
        assert error_db(file["sinogram"][()], scan.sinogram.reshape(12, 2, 27, 24).sum(axis=1)) < -24.5


def test_randoms_stay_out_of_frames_and_of_a_cropped_range():
    scan = traced(randoms=0.4)
    result = fit(scan.write(), frames="1x5,1x15", z_range=(-20, 30), slices=10)
    truth = scan.sinogram[8:18]
    np.testing.assert_allclose(result.sinogram.sum(axis=(1, 2, 3)), np.array([0.25, 0.75]) * truth.sum(), rtol=0.04)
    assert error_db(result.sinogram.sum(axis=0), truth) < -19
    assert result.summary["events"]["dropped"]["outside the z range"] > 50_000


def test_a_frame_does_not_take_its_heights_from_another():
    early, late = traced(POINT, 20_000), traced((replace(POINT[0], centre_mm=(-40, 20, -2.5)),), 20_000)
    events = {name: np.r_[early.events[name], late.events[name]] for name in ("x1", "y1", "z1", "x2", "y2", "z2")}
    result = fit(early.write() | {"events": events | {"time": np.linspace(0, 2, 40_000, endpoint=False)}}, frames="2x1")
    profiles = result.sinogram.sum(axis=(2, 3))
    np.testing.assert_allclose(profiles @ GRID.z / profiles.sum(axis=1), (22.5, -2.5), atol=0.7)
    np.testing.assert_allclose(profiles.sum(axis=1), (early.sinogram.sum(), late.sinogram.sum()), rtol=0.05)


def test_the_result_does_not_depend_on_the_threads():
    one, two = (fit(traced().write(), threads=threads).sinogram for threads in (1, 2))
    assert np.linalg.norm(one - two) < 0.005 * np.linalg.norm(one)


@pytest.mark.parametrize("volume", [False, True])
def test_em_tv_does_not_depend_on_the_method(volume):
    options = traced(BODY, 5000).write(tof=False) | {"recon": "em-tv", "tv_weight": 1} | AUTO
    options |= {} if volume else {"slices": 1, "scanner": None}
    ways = [FIXED, {"method": "histogram"}, {"degree": 2, "knots": (10, 12), **FIXED, "max_iterations": 3}]
    first, *others = (fit(options, **way).image for way in ways)
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_tof_sharpens_a_single_slice():
    rng, count = np.random.default_rng(0), 6000
    x, y = np.where(
        rng.random(count) < 0.9, 25 * rng.normal(size=(2, count)), [[30], [-12]] + 3 * rng.normal(size=(2, count))
    )
    theta, radius = rng.uniform(0, np.pi, count), 150
    s, along = x * np.cos(theta) + y * np.sin(theta), y * np.cos(theta) - x * np.sin(theta)
    half = np.sqrt(radius**2 - s**2)
    events = {"tof": along / 0.1499 + rng.normal(0, 60 / 2.355, count)}
    for end, at in (("1", -half), ("2", half)):
        events |= {f"x{end}": s * np.cos(theta) - at * np.sin(theta), f"y{end}": s * np.sin(theta) + at * np.cos(theta)}
    u, v = np.ix_(*[(np.arange(40) - 19.5) * 4] * 2)
    truth = sum(
        share * count * np.exp(-((u - a) ** 2 + (v - b) ** 2) / (2 * width**2)) / (2 * np.pi * width**2)
        for share, a, b, width in ((0.9, 0, 0, 25), (0.1, 30, -12, 3.2))
    )
    options = {"events": events, "radius": 80, "angles": 40, "bins": 40, "tof_fwhm": 60, "method": "guided"} | AUTO
    timed, untimed = (fit(options, tof=tof, recon="em-tv") for tof in ("auto", "off"))
    assert error_db(timed.image[..., 0], truth) < error_db(untimed.image[..., 0], truth) - 1
    assert not np.allclose(timed.sinogram, untimed.sinogram, rtol=0.01)


def test_compare_scores_placed_events_and_hides_the_judge_from_the_pilot(cli, monkeypatch):
    from rdsrebin._rebin.oblique.scan import ObliqueScan

    scan, shares, projections = traced(), [], ObliqueScan.projections

    def spy(*arguments, **keywords):
        found = projections(*arguments, **keywords)
        shares.append(found.total / found.event_weight / 300_000)
        return found

    monkeypatch.setattr(ObliqueScan, "projections", spy)
    table = cli("compare", *flags(scan.write(False) | FIXED), "--methods", "histogram,rds", "--no-report").stdout
    assert shares == pytest.approx([0.8], abs=0.02)
    assert "best" in next(line for line in table.splitlines() if line.startswith("rds"))


@pytest.mark.parametrize("method", ["rds", "guided"])
def test_a_sparse_scan_with_randoms_and_tof_keeps_its_pilot(method):
    scan = traced(BODY, 20_000, 0.4)
    result = fit(scan.write(), method=method, **AUTO)
    assert error_db(result.sinogram, scan.sinogram) < {"rds": -14.7, "guided": -17.5}[method]
