from pathlib import Path

import numpy as np
import pytest
from support.small_scan import FLAGS, dataset, snapshot, summary, write_scan


@pytest.fixture
def fitted(cli):
    def fit(*flags):
        write_scan()
        cli("fit", "events.h5", *FLAGS, "--no-report", "--out", "fit", *flags)
        Path("events.h5").unlink()

    return fit


def trues(folder):
    return (dataset(folder) * dataset(folder, "sensitivity")).sum()


def test_it_equals_a_fit_made_on_that_grid(cli, fitted):
    write_scan()
    cli("fit", "events.h5", *FLAGS, "--no-report", "--out", "direct", "--angles", 48, "--bins", 96)
    fitted()
    cli("resample", "fit", "--angles", 48, "--bins", 96)
    ours, direct = dataset("fit_resampled"), dataset("direct")
    assert np.linalg.norm(ours - direct) < 0.01 * np.linalg.norm(direct)
    assert trues("fit_resampled") == pytest.approx(trues("fit"), rel=1e-4)
    assert summary("fit_resampled")["derived_from"] == str(Path("fit").absolute())
    assert "report.png" in snapshot("fit_resampled")

    cli("resample", "fit_resampled/sinogram.h5", "--angles", 24, "--bins", 32, "--out", "back", "--no-report")
    np.testing.assert_allclose(dataset("back"), dataset("fit"), rtol=0.01, atol=1e-4)


def test_a_dynamic_volume_is_cropped_and_keeps_its_image(cli, fitted):
    fitted("--slices", 4, "--z-range", -40, 40, "--frames", "2x15,1x5,1x5", "--fbp")
    cli("resample", "fit", "--slices", 2, "--z-range", 0, 40, "--radius", 32, "--bins", 16, "--no-report")
    np.testing.assert_allclose(dataset("fit_resampled"), dataset("fit")[:, 2:, :, 8:24], rtol=1e-3, atol=1e-5)
    assert "image.nii.gz" in snapshot("fit_resampled")


def test_in_place_it_spares_the_users_file(cli, fitted):
    fitted()
    Path("fit/report.png").write_text("mine")
    assert "report.png" in cli("resample", "fit", "--bins", 32, "--fbp", "--out", "fit", code=2).stderr
    cli("resample", "fit", "--bins", 32, "--fbp", "--out", "fit", "--no-report")
    assert Path("fit/report.png").read_text() == "mine" and Path("fit/image.nii.gz").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "no new grid"),
        (["--radius", 70], "only to 64 mm"),
        (["--slices", 3], "one slice"),
        (["--bins", 8, "--recon", "em-tv"], "needs the events"),
        (["--bins", 8, "--out", "fit"], "--overwrite"),
    ],
)
def test_refusals(cli, fitted, flags, message):
    fitted()
    before = snapshot("fit")
    assert message in cli("resample", "fit", *flags, code=2).stderr
    assert snapshot("fit") == before and not Path("fit_resampled").exists()
