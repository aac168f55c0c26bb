import gzip
from collections import Counter

import numpy as np
import pytest
from support.event_files import PLANE, as_text, matrix, read_all, ring_events

from rdsrebin import InputError
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._monitor import Monitor

TWO_ROWS = [[1.5, -2, 3, 4], [5, 6, 7, 8.25]]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "e.csv").write_text(text, "utf-8")
        return tmp_path / "e.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3,4\n5,6,7,8.25",
        "1,5 -2 3 4\n5 6 7 8,25\n",
        "y2,x1,y1,x2\n4,1.5,-2,3\n8.25,5,6,7\n",
        "# y2 x1 y1 x2\n# some other words here\n4,1.5,-2,3\n8.25,5,6,7\n",
        "sep=;\nRun 3 of 12 on 1 2 2020\nx1;y1;x2;y2\n+1,5;−2;3;4\n5;6;7;825E-2\n",
        "x1|y1|x2|y2\ncm|cm|cm|cm\n.15|-.2|.3|.4\n.5|.6|.7|.825\n",
        "X_1 (mm)  Y_1 (mm)  X_2 (mm)  Y_2 (mm)\n1.5  -2  3  4\n5  6  7  8.25\n",
        ',x1,y1,x2,y2,note\n0,1.5,-2,3,4,first\n1,5,6,7,8.25,"a, b"\n',
        "0,1,2,3\n1.5,-2,3,4\n5,6,7,8.25\n",
        "x1,y1,x2,y2\n1.5,-2,3,4\n,,,\n \nx1,y1,x2,y2\n5,6,7,8.25\n\n\x1a",
        "id,x1,y1,x2,y2\n1,1.5,-2,3,4\n#2,0,0,0,0\n3,5,6,7,8.25\n",
        "x1\ty1\tx2\ty2\n1.5\t\t-2\t3\t4\n5\t6\t\t\t7\t8.25\n",
        '"x1" "y1" "x2" "y2"\n"1" 1.5 -2 3 4\n"2" 5 6 7 8.25\n',
        "x1 y1 x2 y2\n1.5D0 -2 3 4\n5 6 7 0.825D+01\n",
    ],
)
def test_as_people_type_it(saved, text):
    dropped = Counter()
    np.testing.assert_allclose(matrix(read_all(saved(text), dropped=dropped)), TWO_ROWS, rtol=1e-6)
    assert not dropped


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,y1,x2,y2\n", "no events"),
        ("still being copied", "no rows of numbers"),
        ("x1,y1,x2,y2\n1,2,3,4\n1,2,3\n1,2,3,4\n", "line 3.*3 value.*have 4"),
        ("x1,y1,x2,y2\n1,abc,3,4\n1,2,3,4\n1,2,3,4\n", "line 2: 'abc' in column y1"),
        ("1,abc,3,4\n1,2,3,4\n1,2,3,4\n", "line 1: 'abc'"),
        ("x1;y1;x2;y2\n1,5;2,5;3;4\n1.234;2,5;3;4\n", "line 3: '1.234'.*ambiguous"),
        ("x1,y1,x2,y2\n1,5,2,5,3,5,4,5\n", "4 names.*8 values"),
        ("a,b,c,d\n1,2,3,4\n", "holds a, b, c, d.*--columns"),
        ("x1,y1,x2,y2,x1\n1,2,3,4,5\n", "both"),
        ("x1 [in],y1,x2,y2\n1,2,3,4\n", "'in'.*--length-unit"),
        ("theta,s,delayed\n1,2,maybe\n", "'maybe'"),
        ("1,2,3,4\n" + "1," * 2**21, "line of over a million"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(saved, text, message):
    with pytest.raises(InputError, match=f"e.csv.*{message}"):
        read_all(saved(text))


def test_a_fault_deep_in_the_file_is_named_by_its_line(saved, monkeypatch):
    monkeypatch.setattr("rdsrebin._io.tables.text._BLOCK_CHARACTERS", 500)
    lines = as_text(ring_events(300, PLANE)).splitlines()
    lines[2:2], lines[250] = ["# a comment", ""], "1,2,3,four"
    with pytest.raises(InputError, match="line 251: 'four'"):
        read_all(saved("\n".join(lines)))


@pytest.mark.parametrize("lost", [2, 5, 12, 20])
def test_a_cut_off_last_row_is_left_out_and_counted(saved, lost):
    monitor, dropped = Monitor(), Counter()
    columns = read_all(saved(as_text(ring_events(50, PLANE))[:-lost]), monitor=monitor, dropped=dropped)
    assert len(columns["x1"]) == 49
    assert dropped == {"cut-off last row": 1}
    assert "incomplete row" in monitor.warnings[0]


def test_a_cut_off_gzip_file_is_refused(tmp_path):
    (tmp_path / "e.gz").write_bytes(gzip.compress(as_text(ring_events(200, PLANE)).encode())[:-200])
    with pytest.raises(InputError, match="cut short"):
        read_all(tmp_path / "e.gz")


def test_missing_values_become_nan(saved):
    columns = read_all(saved("theta,s\n1,2\n1,\n1,NA\n1,nan\n1,#N/A\n#DIV/0!,3\n"))
    np.testing.assert_equal(columns["s"], [2, np.nan, np.nan, np.nan, np.nan, 3])


def test_a_two_panel_file_with_a_long_preamble(saved):
    preamble = "Run 7\nSeparation=   712\nf(opt) :   0.050\nDisplacement parameters : 300,   150,  1500\n\n"
    path = saved(preamble + "0.9\t279.7\t134.5\t198.2\t114.5\n" * 30 + "1.0\t31")
    columns = read_all(path, columns="time,x1,y1,x2,y2", time_unit="ms")
    np.testing.assert_allclose(matrix(columns), [[279.7, 134.5, 198.2, 114.5, 0.0009]] * 30, rtol=1e-6)


def test_the_preamble_may_state_the_radius(saved):
    source = open_events([saved("# fov_radius_mm = 97.5\ntheta,s\n1,2\n")], ReadOptions(), Monitor())
    assert source.facts.radius_mm == 97.5


@pytest.mark.parametrize("delimiter", ["\t", ",", " "])
@pytest.mark.parametrize(
    "above",
    ["A row lists time, x1, y1, x2, y2, in that order, with the clock\nin ms.\n\nGap= 250\n", "Each row has x1 y1\n"],
)
def test_prose_that_mentions_the_columns_is_no_header(tmp_path, delimiter, above):
    rows = ["1.5 2.5 -3.5 4.5 5.5".replace(" ", delimiter)] * 3
    (tmp_path / "a.csv").write_text(above + "\n".join(rows) + "\n")
    assert read_all(tmp_path / "a.csv", columns="time,x1,y1,x2,y2")["y1"].tolist() == [-3.5] * 3
