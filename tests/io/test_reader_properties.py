"""Seeded properties: valid files of any dialect read back exactly, and no input gives anything but a refusal."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from support.event_files import PLANE, matrix, read_all

from rdsrebin import InputError, rebin
from rdsrebin._io.containers.interfile_sinogram import header_text, read_sinogram
from rdsrebin._io.frames import read_frames
from rdsrebin._io.maps.mu_map import read_mu_map
from rdsrebin._io.maps.sensitivity import read_sensitivity
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)

PIECES = [*"0123456789" * 2, *',,;\t  \n\n\n\r."-#%e([x', "x1,y1,x2,y2\n", "theta", "s", "nan", "1,2,3,4\n", "\0", "θ"]
scribbles = st.lists(st.sampled_from([*PIECES, "start", "duration", "count", "{"]), min_size=1, max_size=40).map(
    "".join
)
arrays = npst.arrays(
    npst.scalar_dtypes()
    | npst.scalar_dtypes().map(lambda kind: np.dtype([("theta", "f4"), ("s", kind), ("delayed", kind)])),
    npst.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=6),
)


@seeded
@given(
    rows=npst.arrays("f4", st.tuples(st.integers(1, 12), st.just(4)), elements=st.floats(-1e4, 1e4, width=32)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Scan 12\n\n", "# café, 3 runs\n"]),
    order=st.permutations(range(4)),
    ended=st.booleans(),
)
def test_text_of_any_dialect_reads_back_exactly(tmp_path, rows, marks, encoding, newline, title, order, ended):
    lines = [[PLANE[k] for k in order], *([repr(float(row[k])).replace(".", marks[1]) for k in order] for row in rows)]
    text = title + "\n".join(map(marks[0].join, lines)) + "\n" * ended
    (tmp_path / "e").write_text(text, encoding, newline=newline)
    np.testing.assert_array_equal(matrix(read_all(tmp_path / "e")), rows)


@seeded
@given(scribbles)
def test_any_text_is_read_or_refused(tmp_path, text):
    path = tmp_path / "input"
    path.write_text(text, "utf-8")
    with suppress(InputError):
        assert len({len(values) for values in read_all(path).values()}) == 1
    with suppress(InputError):
        assert np.isfinite(read_sensitivity(path, "efficiency", Monitor()).values).all()
    for frames in (path, text):
        with suppress(InputError):
            assert all(start >= 0 and duration > 0 for start, duration in read_frames(frames))


@seeded
@given(arrays, st.sampled_from(["efficiency", "correction"]))
def test_any_array_is_read_or_refused(tmp_path, array, kind):
    np.save(tmp_path / "a.npy", array)
    for source in (array, tmp_path / "a.npy"):
        with suppress(InputError):
            assert len({len(values) for values in read_all(source).values()}) == 1
        with suppress(InputError):
            values = read_sensitivity(source, kind, Monitor()).values
            assert np.isfinite(values).all() and values.min() >= 0 and values.max() > 0


@seeded
@given(
    st.dictionaries(
        st.integers(1, 38), st.sampled_from(["", "0", "-1", "1e30", "2.5", "{1,2}", "x", "99999"]), max_size=3
    )
)
def test_any_interfile_header_is_read_or_refused(tmp_path, changes):
    lines = header_text("a.s", SinogramGrid(4, 5, 10), None, None).splitlines()
    for index, value in changes.items():
        lines[index] = lines[index].partition(":=")[0] + ":=" + value
    (tmp_path / "a.hs").write_text("\n".join(lines))
    np.ones(20, "<f4").tofile(tmp_path / "a.s")
    with suppress(InputError):
        found = read_sinogram(tmp_path / "a.hs", Monitor())
        assert found.values.shape[1:] == (len(found.z), len(found.theta), len(found.s))
    with pytest.raises(InputError):
        read_mu_map(tmp_path / "a.hs", None, Monitor())


@settings(seeded, max_examples=25)
@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    npst.arrays(
        "f4", st.tuples(st.integers(1, 9), st.just(5)), elements=st.floats(-99, 99, width=32) | st.floats(width=32)
    )
)
def test_any_numbers_give_a_finite_sinogram_or_a_refusal(rows):
    with suppress(InputError):
        result = rebin(rows, columns="x1,y1,x2,y2,weight", angles=8, bins=8, lam=1, aspect=1, max_iterations=30)
        assert np.isfinite(result.sinogram).all()
