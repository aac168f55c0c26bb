import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from rdsrebin import InputError
from rdsrebin._io.bids import REQUIRED, image_sidecar, read_metadata
from rdsrebin._settings import Settings


def study(**changes):
    known = {
        "events_read": 10**6,
        "metadata": {},
        "image_units": "counts/mm^2",
        "frames": None,
        "time_span_s": (6664.0, 6700.0),
    }
    return SimpleNamespace(**known | changes)


def test_the_whole_scan_has_its_true_duration_and_nothing_is_invented():
    keys = image_sidecar(Settings(recon="fbp", cutoff=0.5), study(), [None], {})
    assert (keys["FrameTimesStart"], keys["FrameDuration"]) == ([0], [36])
    assert (keys["ImageDecayCorrected"], keys["AttenuationCorrection"]) == (False, "none")
    assert (keys["ReconMethodParameterValues"], keys["ReconFilterType"]) == ([0.5], "none")
    assert "Bq" not in json.dumps(keys)
    assert {"TracerName", "TimeZero", "ScanStart"} <= set(keys["MissingForBIDS"]) - set(keys)


def test_events_without_times_get_no_frame_times():
    assert (
        "FrameDuration" in image_sidecar(Settings(recon="fbp"), study(time_span_s=None), [None], {})["MissingForBIDS"]
    )


def test_the_users_keys_complete_it_but_do_not_overrule_the_run(tmp_path):
    supplied = dict.fromkeys(REQUIRED, "mine") | {"ScanStart": 100, "ReconFilterSize": 5}
    (tmp_path / "study.json").write_text(json.dumps(supplied), "utf-8-sig")
    settings = Settings(recon="tv", metadata=tmp_path / "study.json", mu_map=Path("ct/mu.nii"))
    known = study(frames=((0, 10), (10, 20)), metadata={"TracerName": "FDG", "BodyPart": "head"})
    keys = image_sidecar(settings, known, [1.0, 1.1], {"tv_weight": 3})
    assert (keys["TracerName"], keys["BodyPart"], keys["Units"]) == ("mine", "head", "counts/mm^2")
    assert (keys["FrameTimesStart"], keys["ImageDecayCorrectionTime"]) == ([100, 110], 100)
    assert (keys["DecayCorrectionFactor"], keys["ReconMethodParameterValues"]) == ([1.0, 1.1], [3])
    assert not {"MissingForBIDS", "ReconFilterSize"} & set(keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "begin"),
        ('{"a": 1,}', "line 1"),
        ('{"a": 1, "a": 2}', "twice"),
        ('{"a": NaN}', "range"),
        ("[" * 10**5, "JSON"),
        ('{"ScanStart": "noon"}', "ScanStart"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_metadata_is_refused(tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_metadata(tmp_path / "study.json")
