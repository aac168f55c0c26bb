"""Files that the first release (commit 32392be) wrote still open whole.

It made `data/version1` from `support.small_scan`, and `expected.npz` from those files. Only the paths in them were
changed. Never write them again with later code.
"""

import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from support.small_scan import dataset, small_events, summary

from rdsrebin import Density
from rdsrebin._io.results.status import fingerprints, status_of
from rdsrebin._settings import Settings, from_keywords

STORED = Path(__file__).parents[1] / "data" / "version1"
EXPECTED = dict(np.load(STORED / "expected.npz"))


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * theirs.max())


@pytest.mark.parametrize("name", ["slice", "study"])
def test_a_result_resamples(cli, name):
    cli("resample", STORED / name, "--angles", 9, "--bins", 20, "--out", "new", "--no-report")
    assert_close(dataset("new"), EXPECTED[f"{name}_resampled"])


@pytest.mark.parametrize("name", ["slice", "study"])
def test_a_result_gains_an_image_and_loses_nothing(cli, name):
    shutil.copytree(STORED / name, "old")
    cli("recon", "old", *["--no-report"] * (name == "slice"))
    assert_close(nibabel.load("old/image.nii.gz").get_fdata(), EXPECTED[f"{name}_image"])
    before, after = summary(STORED / name), summary("old")
    assert before.keys() <= after.keys() and after["format_version"] == 1
    same = before.keys() - {"seconds", "settings", "files", "image_units", "version"}
    assert {key: after[key] for key in same} == {key: before[key] for key in same}
    with h5py.File(STORED / name / "sinogram.h5") as old, h5py.File("old/sinogram.h5") as new:
        assert set(old.attrs) <= set(new.attrs)
        for key in set(old) - {"fits", "report"}:
            np.testing.assert_equal(new[key][()], old[key][()])
        for theirs, ours in zip(old["fits"], new["fits"], strict=True):
            assert [item for item in json.loads(theirs).items() if item not in json.loads(ours).items()] == []


def test_a_density_loads():
    density = Density.load(STORED / "density.npz")
    np.testing.assert_allclose(density.pdf(EXPECTED["points"]), EXPECTED["pdf"], rtol=1e-5)
    assert density.lam == EXPECTED["lam"]


@pytest.mark.parametrize(
    ("name", "rise", "changes", "state"),
    [
        ("study", 9.0, {}, "stale"),
        ("study", 9.0, {"axial": "ssrb"}, "current"),
        ("study", 9.0, {"axial": "3d"}, "different"),
        ("study", 0.0, {}, "current"),
        ("study", 0.0, {"overwrite": True}, "missing"),
        ("slice", 9.0, {}, "current"),
    ],
)
def test_a_volume_of_oblique_events_is_up_to_date_only_for_ssrb(tmp_path, name, rise, changes, state):
    z, events = small_events(50)["z"], tmp_path / "events.npz"
    np.savez(events, x1=z - 90, y1=z, z1=z - rise, x2=z + 90, y2=-z, z2=z + rise)
    np.save(tmp_path / "sens.npy", np.ones((4, 4)))
    folder, old = shutil.copytree(STORED / name, tmp_path / "old"), summary(STORED / name)
    old["settings"] |= {"events": [str(events)], "sensitivity": str(tmp_path / "sens.npy")}
    (folder / "summary.json").write_text(json.dumps(old | {"inputs": fingerprints([events])}))
    settings = Settings(**from_keywords(old["settings"] | changes | {"report": False}))
    assert status_of(folder, settings).state == state
