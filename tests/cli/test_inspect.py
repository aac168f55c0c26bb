import json

import numpy as np
import pytest
from support.event_files import save_hdf5


@pytest.fixture
def events(tmp_path):
    columns = {"x1": [3, -50, 7], "y1": [-40, 4, 7], "x2": [3, 50, 7], "y2": [40, 4, 7]}
    columns |= {"T0": [6664_000, 6665_500, 6666_000], "delayed": [0, 1, 0], "weight": [2, 3, np.nan]}
    return save_hdf5(tmp_path / "e.h5", columns, {"T0": "ms"}, {"fov_radius_mm": 30})


def test_json(cli, events):
    found = json.loads(cli("inspect", events, "--json", "--columns", "time=T0").stdout)
    assert (found["prompts"], found["delayed"], found["unusable"], found["total_weight"]) == (2, 1, 1, 5)
    assert (found["time_span_s"], found["abs_s_range_mm"], found["z_range_mm"]) == ([6664, 6666], [3, 4], None)
    assert (found["columns"]["time"], found["fov_radius_mm"]) == ("T0, ms", 30)


def test_text_says_what_is_assumed_and_what_is_not_used(cli, events):
    done = cli("inspect", events)
    assert "from x1, mm (assumed)" in done.stdout
    assert "not using T0" in done.stderr
    assert "lasting 2.000 s" in cli("inspect", events, "--columns", "time=T0").stdout


def test_a_refusal_prints_no_result(cli):
    done = cli("inspect", "absent.h5", "--json", code=2)
    assert "absent.h5" in done.stderr
    assert not done.stdout
