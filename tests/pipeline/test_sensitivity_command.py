"""`rdsrebin sensitivity`."""

import nibabel
import numpy as np
import pytest
from support import scanner_files as files
from support.event_files import save_hdf5

from rdsrebin._io.maps.sensitivity import read_sensitivity
from rdsrebin._monitor import Monitor

SCANNER = files.CONFIGS / "block_ring.yaml"
GRID = ("--angles", 12, "--bins", 10, "--radius", 30)


def stored(path):
    return read_sensitivity(path, "efficiency", Monitor())


def test_a_scanners_map_keeps_its_extent_and_comes_with_a_picture(cli, tmp_path):
    cli("sensitivity", "--scanner", SCANNER)
    whole = stored(tmp_path / "sensitivity.h5")
    assert (whole.values.shape, whole.radius_mm) == ((25, 71, 63), 50)
    assert whole.z_range_mm == pytest.approx((-20, 20))
    assert (tmp_path / "sensitivity.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("sensitivity", "--scanner", SCANNER, code=2).stderr
    cli("sensitivity", "--scanner", SCANNER, "--slices", 1, "--out", "flat.npy")
    np.testing.assert_allclose(np.load(tmp_path / "flat.npy"), whole.values.mean(axis=0), atol=1e-5)


def test_a_normalisation_shows_its_dead_block(cli, tmp_path):
    crystals = np.ones((64, 504))
    crystals[:, 126:135] = 0  # the block just above +x
    header = files.write_normalisation(tmp_path, np.ones((127, 344)), np.ones((344, 9)), crystals, np.ones(837))
    cli(
        "sensitivity",
        "--normalisation",
        header,
        "--max-ring-difference",
        0,
        "--slices",
        1,
        "--angles",
        64,
        "--bins",
        40,
        "--radius",
        100,
    )
    values = stored(tmp_path / "sensitivity.h5").values
    assert values[32, 22:26].mean() < 0.2 * values[32, :15].mean()


@pytest.mark.parametrize("source", ["cylinder:50", "annulus:40:50", "disc.nii"])
def test_a_reference_scan_gives_back_the_sensitivity(cli, tmp_path, source):
    rng, inner = np.random.default_rng(0), 40 if "annulus" in source else 0
    points = np.sqrt(rng.uniform(inner**2, 50**2, 600_000)) * np.exp(2j * np.pi * rng.random(600_000))
    theta = rng.uniform(0, np.pi, len(points))
    offset = (points * np.exp(-1j * theta)).real
    chord = 2 * (np.sqrt(50**2 - offset**2) - np.sqrt(np.maximum(inner**2 - offset**2, 0)))
    s = offset + 9 * np.cos(theta) - 4 * np.sin(theta)

    def chance(theta, s):
        return 0.7 + 0.3 * s / 60 * np.cos(theta - 1)

    seen = rng.random(len(s)) < chance(theta, s) * np.exp(-0.01 * chord)
    randoms = rng.uniform((0, -30), (np.pi, 30), (60_000, 2)).T
    theta, s = np.hstack([[theta[seen], s[seen]], randoms, randoms])
    save_hdf5(tmp_path / "reference.h5", {"theta": theta, "s": s, "delayed": np.arange(len(s)) >= len(s) - 60_000})
    axis, affine = np.arange(-51.5, 52), np.eye(4)
    affine[:2, 3] = -51.5
    nibabel.save(
        nibabel.Nifti1Image((np.hypot(axis, axis[:, None]) < 50)[..., None] * 3.0, affine), tmp_path / "disc.nii"
    )
    done = cli(
        "sensitivity",
        "--reference",
        "reference.h5",
        "--source",
        source,
        "--source-centre",
        9,
        -4,
        "--source-mu",
        0.1,
        *GRID,
    )
    expected = chance(np.arange(12)[:, None] * np.pi / 12, np.arange(-27, 28, 6))
    error = stored(tmp_path / "sensitivity.h5").values / (expected / expected.mean()) - 1
    assert error.std() < 0.04
    assert np.abs(error.mean(axis=0)).max() < 0.025
    assert "Warning" not in done.stderr


@pytest.mark.parametrize("origin", ["geometry", "reference"])
def test_a_map_of_a_lattice_gives_the_fit_that_the_scanner_gives(cli, tmp_path, origin):
    (tmp_path / "ring.yaml").write_text("blocks: 12\ncrystals: [6, 1]\npitch: 4\ndistance: 52")
    scanner = ("--scanner", "ring.yaml", "--radius", 24)
    cli("simulate", "--phantom", "cylinder", "--scanner", "ring.yaml", "--count", 2e5)
    reference = ("--reference", "simulation/events.h5", "--source", "cylinder:27.3")
    cli("sensitivity", *scanner, *(reference if origin == "reference" else ()))
    options = (
        "fit",
        "simulation/events.h5",
        *scanner,
        "--lambda",
        0.1,
        "--aspect",
        1,
        "--export",
        "npy",
        "--no-report",
    )
    cli(*options, "--sensitivity", "sensitivity.h5", "--out", "map")
    cli(*options, "--out", "scanner")
    ratio = np.divide(*(np.load(tmp_path / name / "sinogram.npy") for name in ("map", "scanner")))
    assert ratio.std() / ratio.mean() < (0.08 if origin == "reference" else 1e-3)


def test_a_small_misplaced_or_faint_source_is_pointed_out(cli, tmp_path):
    theta, s = np.random.default_rng(1).uniform((0, -30), (np.pi, 30), (500, 2)).T
    save_hdf5(tmp_path / "reference.h5", {"theta": theta, "s": s})
    done = cli("sensitivity", "--reference", "reference.h5", "--source", "cylinder:10", *GRID)
    assert all(phrase in done.stderr for phrase in ("miss the source", "bins unmeasured", "in a typical bin"))
    assert not stored(tmp_path / "sensitivity.h5").values[:, [0, -1]].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Nothing to make a map from"),
        (("--reference", "a.h5"), "needs both"),
        (("--reference", "a.h5", "--source", "annulus:9:5"), "annulus:INNER:OUTER"),
        (("--normalisation", SCANNER), "is no normalisation file"),
        (("--scanner", SCANNER, "--out", "map.txt"), "names no format"),
    ],
)
def test_refusals_write_nothing(cli, tmp_path, options, message):
    assert message in cli("sensitivity", *options, code=2).stderr
    assert not list(tmp_path.iterdir())
