import numpy as np
import pytest

from rdsrebin import InputError
from rdsrebin._io.frames import read_frames
from rdsrebin._settings import values

THREE = ((0, 30), (30, 30), (60, 90))


@pytest.mark.parametrize("text", ["2x30,1x90", "2 X 30s; 90", "30 30 9e1", "2×30.0, 1*90,"])
def test_lists(text):
    assert read_frames(text) == THREE


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("f.txt", "# my frames\n2x30\n1x90\n"),
        ("f.txt", "30\n30\n\n90"),
        ("f.txt", "0 30\n30 30\n60 90\n"),
        ("f.txt", "0, 30\n30, 60\n60, 150\n"),
        ("f.txt", "Duration\n30\n30\n90"),
        ("f.csv", "start,duration,note\n0,30,bolus\n30,30,\n60,90,late\n"),
        ("f.fdef", "2 30\n1 90\n"),
        ("f.csv", "count,duration\n2,30\n1,90\n"),
        ("f.csv", "Study 4\nFrame;Start (min);End (min)\n1;0;0,5\n2;0,5;1\n3;1;2,5\n;;\n"),
        ("f.tsv", "# frame_duration\tframe_start\n30\t0\n30\t30\n90\t60\n"),
        ("f.json", '{"ScanStart": 10, "FrameTimesStart": [10, 40, 70], "FrameDuration": [30, 30, 90]}'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert read_frames(tmp_path / name) == THREE


def test_a_count_of_zero_skips_time_as_in_stir(tmp_path):
    (tmp_path / "f.fdef").write_text("0 100\n2 5\n")
    assert read_frames(tmp_path / "f.fdef") == ((100, 5), (105, 5))


def test_rounded_times_do_not_overlap(tmp_path):
    (tmp_path / "f.txt").write_text("start duration\n0 0.334\n0.333 0.334\n")
    assert read_frames(tmp_path / "f.txt") == ((0, 0.333), (0.333, 0.334))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4x", "'4x'"),
        ("0x30", "'0x30'"),
        ("2x0", "lasts 0"),
        ("2x-5", "lasts -5"),
        ("999999999x1", "10,000"),
        (",", "from 1"),
    ],
)
def test_bad_lists(text, message):
    with pytest.raises(InputError, match=message):
        read_frames(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 10\n10 20\n", "Put a header"),
        ("4 30\n6 60\n", "Put a header"),
        ("start duration\n0 30\n20 30\n", "frame 2 starts at 20 s, before 30 s"),
        ("start duration\n0 30\n30\n", "line 3"),
        ("start duration\n0:00 0:30\n", "no rows of numbers"),
        ("start,duration\nn/a,30\n30,30\n", "line 2: a value is missing"),
        ("start;duration\n0;30\n30;1,200\n", "decimals or thousands"),
        ("start;duration\n0;30,5\n30,5;1.200\n", "line 3.*ambiguous"),
        ("start [h] end [h]\n0 1\n", "'h'"),
        ("# nothing\n", "no frames"),
        ('{"FrameTimesStart": [0]}', "FrameDuration"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "f.txt").write_text(text)
    with pytest.raises(InputError, match=f"f.txt.*{message}"):
        read_frames(tmp_path / "f.txt")


@pytest.mark.parametrize(
    "given",
    [
        np.array([30, 30, 90.0]),
        (n for n in (30, 30, 90)),
        np.array([[30], [30], [90]]),
        THREE,
        np.array(THREE, "f4"),
        [(0, 30), (30, 60), (60, 150)],
        [["0", "30"], ["30", "30"], ["60", "90"]],
        "2x30@0, 90 @ 60",
    ],
)
def test_durations_and_pairs_from_python_or_yaml(given):
    assert read_frames(values.frames(given)) == THREE


def test_pairs_may_leave_gaps_but_not_overlap():
    assert read_frames(values.frames([(5, 10), (60, 1e-5)])) == ((5, 10), (60, 1e-5))
    with pytest.raises(InputError, match="frame 2 starts at 6 s"):
        read_frames(values.frames([(4, 30), (6, 60)]))
    for faulty in ([], np.ones((2, 3)), [30, np.nan], [(0, 30), 30]):
        with pytest.raises(ValueError, match="must"):
            values.frames(faulty)
