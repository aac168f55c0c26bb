import json
import os
import weakref
from dataclasses import fields, replace

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.results import made_up_fit, made_up_study, store

from rdsrebin import InputError
from rdsrebin._io.maps.sinogram_files import read_sinogram_array
from rdsrebin._io.results.status import status_of
from rdsrebin._io.results.stored import open_result, write_sinograms
from rdsrebin._monitor import Monitor
from rdsrebin._settings import Settings


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "events.h5").write_text("events")
    return Settings(events=(tmp_path / "events.h5",), out=tmp_path / "out", report=False)


def assert_same(read, written, without=()):
    for name in (item.name for item in fields(written) if item.name not in without):
        ours, theirs = getattr(read, name), getattr(written, name)
        assert_same(ours, theirs) if name in ("model", "image", "deviation") and theirs else np.testing.assert_equal(
            ours, theirs
        )


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize("frames", [None, 1, 3])
def test_a_stored_result_reads_back_as_it_was(settings, slices, frames):
    study = made_up_study(slices, frames)
    fits = [made_up_fit(study, n, knots, guided=n == 1) for n, knots in enumerate([(6, 8), (12, 4), (6, 8)])]
    fits = [*fits[:2], replace(fits[2], model=None)][: frames or 1]
    summary = store(settings, study, fits)
    with open_result(settings.out) as stored:
        assert_same(stored.study, study)
        for read, written in zip(stored.frames(), fits, strict=True):
            assert_same(read, written, without=("counts", "expected", "image", "pilot", "correction"))
    with h5py.File(settings.out / "sinogram.h5") as file:
        assert list(file["sinogram"].shape) == summary["shape"] == [frames] * bool(frames) + list(study.grid.shape)
        assert len(file.attrs["axes"].split()) == file["sinogram"].ndim == file["coefficients"].ndim
    assert summary == json.loads((settings.out / "summary.json").read_text())
    assert summary["lambda"] == ([2.0] * frames if frames else 2.0)


def test_a_part_keeps_everything(settings, tmp_path):
    study = made_up_study(3, frames=4)
    fits = [made_up_fit(study, seed, guided=True) for seed in range(2)]
    with write_sinograms(tmp_path / "part.h5", settings, study, study.grid, part_of=2) as writer:
        for fit in fits:
            writer.add(fit)
    with open_result(tmp_path / "part.h5") as stored:
        assert_same(stored.frame(1), fits[1])


def test_frames_are_let_go_as_they_are_written(settings):
    study, alive = made_up_study(frames=6), []

    def fits():
        for seed in range(6):
            assert sum(frame() is not None for frame in alive) <= 1  # The report keeps one.
            held = [made_up_fit(study, seed)]
            alive.append(weakref.ref(held[0].sinogram))
            yield held.pop()

    store(replace(settings, report=True), study, fits())
    assert len(alive) == 6


def test_a_newer_format_is_refused_by_name(settings):
    store(settings, study := made_up_study(), [made_up_fit(study)])
    with h5py.File(settings.out / "sinogram.h5", "a") as file:
        file.attrs.update(format_version=7, version="9.1")
    with pytest.raises(InputError, match=r"format version 7, from rdsrebin 9\.1.*Upgrade"), open_result(settings.out):
        pass


def test_a_newer_result_is_also_refused_as_a_plain_array(settings):
    store(settings, study := made_up_study(), [made_up_fit(study)])
    with h5py.File(settings.out / "sinogram.h5", "r+") as file:
        file.attrs["format_version"] = 7
    with pytest.raises(InputError, match="format version 7"):
        read_sinogram_array(settings.out / "sinogram.h5", ["sinogram"], Monitor())


def test_a_result_can_be_read_while_the_caller_has_it_open(settings):
    store(settings, study := made_up_study(), [made_up_fit(study)])
    with h5py.File(settings.out / "sinogram.h5") as own, open_result(settings.out) as stored:
        np.testing.assert_equal(stored.frame(0).sinogram, own["sinogram"][()])


def test_what_is_no_result_is_refused(settings, tmp_path):
    store(settings, study := made_up_study(), [made_up_fit(study)])
    (tmp_path / "cut.h5").write_bytes((settings.out / "sinogram.h5").read_bytes()[:3000])
    h5py.File(tmp_path / "other.h5", "w").close()
    cases = {
        ".": "holds no",
        "events.h5": "not a result",
        "other.h5": "not a result",
        "cut.h5": "damaged",
        "x": "exist",
    }
    for name, cause in cases.items():
        with pytest.raises(InputError, match=cause), open_result(tmp_path / name):
            pass


def test_the_standing_of_a_folder(settings):
    def state(**changes):
        return status_of(settings.out, replace(settings, **changes)).state

    assert state() == "missing"
    store(replace(settings, export=("npy",)), study := made_up_study(), [made_up_fit(study)])
    assert state() == state(threads=7, quiet=True, overwrite=True, export=("npy",)) == "current"
    assert state(export=("npy", "nifti")) == "missing"
    assert state(lam=3.0) == state(export=("nifti",)) == state(sensitivity=np.ones((2, 2))) == "different"
    (settings.out / "sinogram.npy").write_text("edited")
    assert state() == "different"
    (settings.out / "sinogram.npy").unlink()
    assert (state(), state(export=("npy",))) == ("current", "missing")
    (settings.out / "report.png").write_text("the user's own")
    assert (state(), state(report=True)) == ("current", "different")

    events, before = settings.events[0], settings.events[0].stat()
    events.write_text("EVENTS")
    os.utime(events, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert state() == "stale"


def test_only_files_of_the_old_result_are_removed(settings):
    study = made_up_study()
    store(replace(settings, recon="fbp", export=("npy",)), study, [made_up_fit(study)])
    summary = json.loads((settings.out / "summary.json").read_text())
    summary["files"] |= {"notes.txt": 4, "../events.h5": 6}
    (settings.out / "summary.json").write_text(json.dumps(summary))
    for name in ("notes.txt", "report.png"):
        (settings.out / name).write_text("mine")
    store(settings, study, [made_up_fit(study)])
    assert {file.name for file in settings.out.iterdir()} == {
        "sinogram.h5",
        "run.yaml",
        "summary.json",
        "notes.txt",
        "report.png",
    }
    assert settings.events[0].exists()


@pytest.fixture
def titles(monkeypatch):
    """Those of the panels of the report that is drawn."""
    found, draw = [], Figure.draw

    def spy(figure, renderer):
        found.extend(axes.get_title("left") for axes in figure.axes)
        draw(figure, renderer)

    monkeypatch.setattr(Figure, "draw", spy)
    return found


def test_the_report_of_a_guided_dynamic_volume_has_every_panel(settings, titles):
    study = made_up_study(5, frames=2)
    store(replace(settings, report=True, recon="fbp"), study, [made_up_fit(study, n, guided=True) for n in (0, 1)])
    wanted = (
        "Raw|Sensitivity|Fit|Residual|Choice of λ|Converged|transverse|coronal|sagittal|Pilot|Correction|Count rate"
    )
    assert [word for word in wanted.split("|") if word not in " ".join(titles)] == []


@pytest.mark.filterwarnings("error")
def test_the_report_of_an_empty_fit_with_an_awkward_name(settings, titles):
    study = made_up_study()
    fit, zero = made_up_fit(study), np.zeros(study.grid.shape, np.float32)
    fit = replace(fit, sinogram=zero, counts=zero, expected=zero, model=None, lam=None, residuals=(), trials=())
    fit = replace(fit, image=replace(fit.image, values=fit.image.values * 0))
    store(replace(settings, events=(settings.out.parent / "$\\x^ 扫描.h5",), report=True, recon="fbp"), study, [fit])
    assert "Raw counts" in titles and "Choice of λ" not in titles
