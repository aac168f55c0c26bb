"""A file in the wrong place is refused with the place where it belongs."""

from pathlib import Path

import numpy as np
import pytest

from rdsrebin._settings.values import placed


@pytest.mark.parametrize(
    ("command", "name", "text", "remedy"),
    [
        (["fit"], "run.yaml", "events: a.h5\n", "--config"),
        (["batch"], "run.yaml", "events: a.h5\n", "rdsrebin fit --config"),
        (["fit", "--config"], "jobs.yaml", "jobs:\n- events: a.h5\n", "rdsrebin batch"),
        (["inspect"], "norm.hdr", "!INTERFILE:=\n!PET data type:=normalization\n", "--sensitivity"),
        (["fit"], "a.hs", "!INTERFILE:=\n!PET data type:=Emission\n!matrix size [1]:=75\n", "rdsrebin recon"),
        (["fit"], "mu.nii", "\0" * 400, "--mu-map"),
    ],
)
def test_another_kind_of_file(cli, tmp_path, command, name, text, remedy):
    (tmp_path / name).write_text(text)
    assert remedy in cli(*command, name, code=2).stderr


def test_a_map_as_events(cli, tmp_path):
    np.save(tmp_path / "sens.npy", np.ones((64, 64)))
    assert "--sensitivity" in cli("fit", "sens.npy", "-o", "result", code=2).stderr


def test_a_path_from_yaml_is_shortened_unless_a_link_makes_it_another(tmp_path):
    (tmp_path / "deep/configs").mkdir(parents=True)
    (tmp_path / "link").symlink_to("deep/configs")
    assert placed(Path("../a.h5"), tmp_path / "deep/configs") == tmp_path / "deep/a.h5"
    assert placed(Path("../a.h5"), tmp_path / "link") == tmp_path / "link/../a.h5"
