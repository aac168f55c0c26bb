"""`--scatter auto` finds the events that the simulator marked as scattered, and says when it cannot."""

import json

import h5py
import nibabel
import numpy as np
import pytest

from rdsrebin._io.event_writer import write_events
from rdsrebin._pet.compton import EnergyWindow
from rdsrebin._pet.events.source import SourceFacts
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model import scatter
from rdsrebin._pet.simulation.bodies import BONE, LUNG, Solid, paint
from rdsrebin._pet.simulation.body_scans import BodyScan, Physics
from rdsrebin._pet.simulation.detectors import ring_scanner
from rdsrebin._pet.simulation.scans import joined

RING = ring_scanner(240, 160, 16, 10)
GRID = SinogramGrid(24, 25, 180, 4, (-80, 80))
QUICK = ("--angles", 24, "--bins", 25, "--no-report", "--overwrite", "--out", "fit")
VOLUME = ("--scanner", "crystals.txt", "--slices", 4, "--z-range", -80, 80, *QUICK)
FIXED = ("--lambda", 0.1, "--aspect", 1, "--z-aspect", 1)
AUTO = ("fit", "events.h5", "--mu-map", "mu.nii", "--scatter", "auto")


def body(hot):
    """Off the axis, and longer than the scanner at one end."""
    tissue = Solid("tissue", (15, -10, 45), (100, 75, 110), 1, cylinder=True)
    lung, spine = (
        Solid("lung", (-25, 0, 30), (35, 40, 60), 0.3, LUNG),
        Solid("bone", (20, -55, 0), (15, 15, 50), 1, BONE),
    )
    return paint([tissue, lung, spine, Solid("hot", (75, 0, -20), (22, 22, 22), hot)], 5)


@pytest.fixture(scope="module")
def scans():
    """Ten seconds of an even body, then ten with a hot organ; each scan with its events."""
    physics = Physics(300, EnergyWindow(420, 650, 14), randoms=0.2)
    made = [BodyScan(body(hot), RING, physics, seed=hot) for hot in (1, 40)]
    events = [scan.events(count, 10) for scan, count in zip(made, (60_000, 120_000), strict=True)]
    events[1]["time"] += 10
    return made, joined(events)


@pytest.fixture
def files(scans, tmp_path, monkeypatch):
    monkeypatch.setattr(scatter, "_POINTS", 300)
    stated = {"radius_mm": 180, "tof_fwhm_ps": 300, "energy_window_kev": (420, 650), "energy_resolution": 14}
    write_events(tmp_path / "events.h5", [scans[1]], SourceFacts("simulation", (), (), **stated))
    np.savetxt(tmp_path / "crystals.txt", RING.centres)
    mu = scans[0][0].body.mu_map
    nibabel.save(nibabel.Nifti1Image(10 * mu.values, mu.affine), tmp_path / "mu.nii")
    return tmp_path


def result(folder):
    with h5py.File(folder / "fit/sinogram.h5") as file:
        arrays = {name: file[name][()] for name in ("sinogram", "scatter") if name in file}
    return arrays | json.loads((folder / "fit/summary.json").read_text())


def marked(events, times=(0, 20)):
    """The share of the scattered events among the prompts less the randoms, and (z, θ, s) their counts under SSRB."""
    real = ~events["random"] & (events["time"] >= times[0]) & (events["time"] < times[1])
    x1, y1, z1, x2, y2, z2 = (events[axis + end][real & events["scattered"]] for end in "12" for axis in "xyz")
    theta = (np.arctan2(x1 - x2, y2 - y1) + np.pi / 48 + 1e-3) % np.pi - np.pi / 48
    height = (z1 + z2) / 2 + np.random.default_rng(0).uniform(-2.5, 2.5, len(z1))
    limits = [(-80, 80), (-np.pi / 48, np.pi * 47 / 48), (-180, 180)]
    counts = np.histogramdd([height, theta, x1 * np.cos(theta) + y1 * np.sin(theta)], GRID.shape, limits)[0]
    return len(z1) / real.sum(), counts


def moments(counts):
    """The total, and the centre in s of each quarter of the views."""
    quarters = counts.reshape(-1, 4, 6, GRID.bins).sum(axis=(0, 2))
    return counts.sum(), quarters @ GRID.s / quarters.sum(axis=1)


def test_the_estimate_is_the_marked_scatter_and_can_be_given_back(cli, files, scans):
    done, (fraction, counts) = cli(*AUTO, *VOLUME, *FIXED), marked(scans[1])
    found = result(files)
    assert "scatter" not in " ".join(found["warnings"]) and "uncorrected" not in done.stderr
    assert found["scatter_fraction"] == pytest.approx(fraction, rel=0.05)
    np.testing.assert_allclose(found["scatter"].sum(axis=(1, 2)), counts.sum(axis=(1, 2)), rtol=0.1)
    np.testing.assert_allclose(moments(found["scatter"])[1], moments(counts)[1], atol=3)

    (files / "fit/sinogram.h5").rename(files / "earlier.h5")
    cli(*AUTO[:-1], "earlier.h5", *VOLUME, *FIXED)
    assert result(files)["sinogram"].sum() == pytest.approx(found["sinogram"].sum(), rel=0.015)
    cli(*AUTO[:-2], "--trues-only", *VOLUME, *FIXED)
    assert result(files)["sinogram"].sum() == pytest.approx(found["sinogram"].sum(), rel=0.03)


def test_each_frame_of_one_slice_has_its_own_estimate_with_no_scanner_given(cli, files, scans):
    cli(*AUTO, *QUICK, "--method", "histogram", "--frames", "2x10")
    found = result(files)
    for frame, times in enumerate([(0, 10), (10, 20)]):
        fraction, counts = marked(scans[1], times)
        assert found["scatter_fraction"][frame] == pytest.approx(fraction, rel=0.07)
        assert found["scatter"][frame].sum() == pytest.approx(counts.sum(), rel=0.07)
        np.testing.assert_allclose(moments(found["scatter"][frame])[1], moments(counts)[1], atol=4)


def test_the_events_correct_a_window_that_is_misstated(cli, files, scans):
    cli(*AUTO, *VOLUME, "--method", "histogram", "--energy-window", 455, 650)
    found = result(files)
    assert found["scatter_scale"] > 1.3 and "times the scatter" in " ".join(found["warnings"])
    assert found["scatter"].sum() == pytest.approx(marked(scans[1])[1].sum(), rel=0.08)


def test_a_mu_map_out_of_place_is_warned_of(cli, files, scans):
    mu = scans[0][0].body.mu_map
    nibabel.save(nibabel.Nifti1Image(10 * mu.values, mu.affine + 45 * np.eye(4, k=2)[[2, 1, 2, 2]]), files / "mu.nii")
    assert "Check that the µ-map is in place" in cli(*AUTO, *VOLUME, "--method", "histogram").stderr


def test_the_gpu_path_takes_the_same_estimate(cli, files, gpu):
    found = []
    for device in ("cpu", "gpu"):
        cli(*AUTO, *VOLUME, "--method", "histogram", "--device", device)
        found.append(result(files))
    for name in ("scatter", "sinogram"):
        np.testing.assert_allclose(found[1][name], found[0][name], atol=2e-3 * found[0][name].max())


def test_what_is_missing_is_refused_and_no_estimate_is_noticed(cli, files):
    assert "Give --mu-map" in cli("fit", "events.h5", "--scatter", "auto", *VOLUME, code=2).stderr
    assert "Scatter is uncorrected" in cli(*AUTO[:-2], *VOLUME, "--method", "histogram").stderr
    with h5py.File(files / "events.h5", "a") as file:
        del file.attrs["energy_window_kev"]
    assert "Give --energy-window" in cli(*AUTO, *VOLUME, code=2).stderr
    with h5py.File(files / "events.h5", "a") as file:
        del file["z1"], file["z2"], file["ring_difference"]
    assert "x, y and z of both ends" in cli(*AUTO, *QUICK, code=2).stderr
