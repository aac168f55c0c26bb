"""Tables of crystal numbers, and endpoints that cannot be what they are taken for."""

import re

import numpy as np
import pytest
from support.event_files import PLANE, SPACE, as_text, crystal_table, matrix, opened, read_all, ring_events
from support.scanner_files import SMALL, ends_of

from rdsrebin import InputError

IDS = np.random.default_rng(0).integers(0, len(SMALL.centres), (2, 4000))
(RING1, RING2), (PLACE1, PLACE2) = np.divmod(IDS, SMALL.per_ring)
LABELLED = {"ring1": RING1, "crystal1": PLACE1, "ring2": RING2, "crystal2": PLACE2}
ENDS = ring_events(400, SPACE)


@pytest.fixture
def ring(tmp_path):
    return crystal_table(tmp_path / "ring.txt", SMALL.centres)


@pytest.mark.parametrize(
    ("events", "columns"),
    [
        ({"det1": IDS[0], "det2": IDS[1]}, None),
        ({"Crystal_ID_1": IDS[0].astype(">u2"), "Crystal_ID_2": IDS[1].astype("f4")}, None),
        (LABELLED, None),
        ({"Ring 1": RING1, "Det 1": PLACE1, "Ring 2": RING2, "Det 2": PLACE2}, None),
        ({"a": IDS[0], "b": IDS[1]}, "det1=a,det2=b"),
        (IDS, "det1,det2"),
        (matrix(LABELLED), "ring1,crystal1,ring2,crystal2"),
    ],
)
def test_numbers_become_centres(ring, events, columns):
    found, _, monitor = opened(events, scanner=ring, columns=columns)
    np.testing.assert_allclose(ends_of(found), np.hstack(SMALL.centres[IDS]), atol=1e-4)
    assert (found["ring_difference"] == abs(RING1 - RING2)).all() and not monitor.warnings
    with pytest.raises(InputError, match="--scanner"):
        opened(events, columns=columns)


@pytest.mark.parametrize("events", [{"det1": IDS[0], "det2": IDS[1]}, LABELLED])
def test_numbers_from_one_are_noticed(ring, events):
    found, _, monitor = opened({name: values + 1 for name, values in events.items()}, scanner=ring)
    np.testing.assert_allclose(ends_of(found), np.hstack(SMALL.centres[IDS]), atol=1e-4)
    assert "count from 1" in monitor.warnings[0]


def test_a_shuffled_table_is_looked_up_by_its_labels_and_unknown_numbers_are_dropped(tmp_path, ring):
    order = np.random.default_rng(1).permutation(len(SMALL.centres))
    np.savetxt(tmp_path / "map.txt", np.c_[order // SMALL.per_ring, order % SMALL.per_ring, SMALL.centres[order]])
    faulty = LABELLED | {"crystal1": np.r_[-1, 96, 2.5, np.nan, PLACE1[4:]]}
    found = opened(faulty, scanner=tmp_path / "map.txt")[0]
    np.testing.assert_allclose(ends_of(found), np.hstack(SMALL.centres[IDS[:, 4:]]), atol=1e-4)
    with pytest.raises(InputError, match="ring by ring"):
        opened(LABELLED, scanner=crystal_table(ring, SMALL.centres[order]))


def test_endpoints_go_before_numbers():
    extra = {"det1": IDS[0, :400], "Det1": IDS[0, :400], "det2": IDS[1, :400]}
    assert set(read_all(ENDS | extra)) == set(read_all({"ends": matrix(ENDS)} | extra)) == set(SPACE)


@pytest.mark.parametrize("events", [matrix(LABELLED), IDS.T, np.c_[IDS.T, IDS[0] / 7], np.c_[matrix(LABELLED), IDS.T]])
def test_bare_numbers_are_no_lengths(events):
    with pytest.raises(InputError, match=r"crystal numbers.*--scanner"):
        read_all(events)


def test_whole_millimetres_are_lengths_unless_none_is_negative():
    assert not opened(matrix(ring_events(400, PLANE)).round())[2].warnings
    assert "crystal numbers" in opened(matrix(LABELLED), columns="x1,y1,x2,y2")[2].warnings[0]
    assert "scanner's centre" in opened({name: values + 130 for name, values in ENDS.items()})[2].warnings[0]


@pytest.mark.parametrize(("axis", "names"), [("x", "yzx"), ("y", "zxy")])
def test_a_ring_about_another_axis_is_named_with_the_columns_that_turn_it(tmp_path, axis, names):
    turned = {names["xyz".index(name[0])].upper() + "_" + name[1]: values for name, values in ENDS.items()}
    (tmp_path / "a.csv").write_text(as_text(turned))
    (warning,) = opened(tmp_path / "a.csv")[2].warnings
    assert f"the {axis} axis" in warning
    found, _, monitor = opened(tmp_path / "a.csv", columns=re.search(r"--columns (\S+)\.", warning)[1])
    np.testing.assert_allclose(ends_of(found), matrix(ENDS), atol=1e-3)
    assert not monitor.warnings
