"""Files go to STIR's own programs and come back from them."""

import nibabel
import numpy as np
import pytest
from support import scanner_files as files
from support.event_files import save_hdf5
from support.small_scan import dataset, summary
from support.stir import fbp2d, needs_stir, read_image, stir, write_keys, write_template

from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._io.maps.sensitivity import Placement, read_sensitivity
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor

pytestmark = needs_stir

SOURCES = np.array([[3, -7, 14], [-2, 16, -9]])
"""z from the middle of the planes, y and x, in two frames."""
GRID = ("--radius", 45, "--angles", 32, "--slices", 9, "--z-range", 2, 38, "--method", "histogram", "--no-report")
RING = {
    "originating system": "Unknown",
    "Number of rings": 9,
    "Number of detectors per ring": 96,
    "Inner ring diameter (cm)": 11,
    "Average depth of interaction (cm)": 0.5,
    "Distance between rings (cm)": 0.4,
    "Default bin size (cm)": 0.2,
    "View offset (degrees)": 0,
    "Maximum number of non-arc-corrected bins": 52,
    "Default number of arc-corrected bins": 52,
}


@pytest.fixture
def events(cli):
    rng = np.random.default_rng(0)
    z, y, x = (np.repeat(SOURCES, 20_000, axis=0) + rng.normal(0, 3, (40_000, 3))).T
    theta = rng.uniform(0, np.pi, len(z))
    columns = {"theta": theta, "s": x * np.cos(theta) + y * np.sin(theta), "z": z + 20}
    save_hdf5("events.h5", columns | {"time": np.linspace(0, 1.999, len(z))})
    return "events.h5"


def place(values, points):
    bright = np.maximum(values - 0.2 * values.max(), 0)
    return (points * bright).sum(axis=(1, 2, 3)) / bright.sum()


@pytest.mark.parametrize("bins", [44, 45])
def test_stir_finds_each_frames_source_in_its_sinogram_and_its_image(cli, events, bins):
    cli("fit", events, *GRID, "--bins", bins, "--frames", "2x1", "--fbp", "--export", "interfile", "--out", "out")
    ours = nibabel.load("out/image.nii.gz").get_fdata().T
    for frame, source in enumerate(SOURCES):
        np.testing.assert_allclose(place(*fbp2d(f"out/sinogram_f{frame + 1}.hs")), source, atol=0.3)
        stir("stir_math", "copy", f"out/image_f{frame + 1}.hv")
        values, points = read_image("copy.hv")
        np.testing.assert_array_equal(values, ours[frame])
        np.testing.assert_allclose(place(values, points), source, atol=0.3)
    assert {"sinogram.hs", "sinogram_f2.s", "image_f1.hv"} <= set(summary("out")["files"])


def test_stirs_projection_of_the_image_is_the_sinogram_and_serves_as_a_map(cli, events):
    cli("fit", events, *GRID, "--bins", 45, "--fbp", "--export", "interfile", "--out", "out")
    stir("forward_project", "projected", "out/image.hv", "out/sinogram.hs")
    projected, sinogram = np.fromfile("projected.s", "<f4").reshape(32, 9, 45).swapaxes(0, 1), dataset("out")
    assert np.corrcoef(projected.ravel(), sinogram.ravel())[0, 1] > 0.98
    stir("stir_math", "-s", "--including-first", "--add-scalar", 10, "map", "projected.hs")
    cli("fit", events, *GRID, "--sensitivity", "map.hs", "--out", "mapped")
    np.testing.assert_allclose(dataset("mapped", "sensitivity"), projected + 10, rtol=1e-4)
    assert any(item["path"].endswith("map.s") for item in summary("mapped")["inputs"])


def test_an_offset_along_z_moves_a_mu_map_as_it_does_in_stir(cli, events, tmp_path):
    cli("fit", events, *GRID, "--bins", 45, "--fbp", "--export", "interfile", "--out", "out")
    stir("stir_math", "mu", "out/image.hv")
    header, values = tmp_path / "mu.hv", np.zeros((9, 45, 45), "<f4")
    header.write_text(header.read_text().replace("offset (mm) [3] := 0", "offset (mm) [3] := -4"))
    values[6, 20:25, 20:25] = 0.096
    values.tofile("mu.v")
    stir("forward_project", "projected", "mu.hv", "out/sinogram.hs")
    plane = np.fromfile("projected.s", "<f4").reshape(32, 9, 45).sum(axis=(0, 2)).argmax()
    assert (read_mu_map(header, None, Monitor())[0].affine @ [0, 0, 6, 1])[2] == (plane - 4) * 4 == 4


def test_a_projection_that_is_not_arc_corrected_comes_back_to_its_place(cli, events):
    cli("fit", events, *GRID, "--bins", 45, "--frames", "1x1", "--fbp", "--export", "interfile", "--out", "out")
    stir("forward_project", "projected", "out/image_f1.hv", write_template(RING, 48, 52, [(9, 0, 0)]))
    cli("recon", "projected.hs", "--out", "back.nii")
    image = nibabel.load("back.nii")
    points = nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    np.testing.assert_allclose(place(image.get_fdata().T, points.T)[::-1], SOURCES[0], atol=0.4)


@files.needs_public_files
def test_the_mmrs_normalisation_is_stirs_lor_by_lor(cli, tmp_path):
    header = files.SHARED / "mmr/norm.n.hdr"
    keys = {
        "input file": write_template({"originating system": "Siemens mMR"}, 252, 344, [(127, -1, 1)]),
        "output filename": "efficiency",
        "use data (1) or set to one (0)": 0,
        "apply (1) or undo (0) correction": 0,
        "Bin Normalisation type": "from ECAT8",
        "Bin Normalisation From ECAT8": "",
        "normalisation filename": header,
        "End Bin Normalisation From ECAT8": "",
    }
    stir("correct_projdata", write_keys("correct.par", "correct_projdata Parameters", keys))
    scanner = load_scanner(header, Monitor())
    given = read_sensitivity(tmp_path / "efficiency.hs", "efficiency", Monitor(), Placement(scanner, None, 1))
    ours = scanner.lattice(1)
    theirs = scanner.sensitivity(scanner.default_grid(1), 1, {"theta": ours.theta, "s": ours.s}, given)

    def in_order(lors):
        t, half_views = np.rint(np.arcsin(lors.s / 335) * 504 / np.pi), np.rint(lors.theta * 504 / np.pi)
        return lors.mass[:, np.lexsort((np.where(half_views == 504, -t, t), half_views % 504))]

    ratio = in_order(theirs) / in_order(ours)
    assert np.ptp(ratio) < 1e-3 * ratio.mean()
    np.testing.assert_allclose(theirs.z, ours.z, atol=1e-3)
