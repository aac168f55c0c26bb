"""What every format must do. A new one joins by adding a writer to `WRITERS`."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import support.scanner_files  # noqa: F401 (it adds the scanners' formats to WRITERS)
from support.damage import assert_survives_damage
from support.event_files import WRITERS, read_all

from rdsrebin._io.event_writer import write_events
from rdsrebin._io.files import read_head
from rdsrebin._io.readers import open_events
from rdsrebin._io.readers.registry import FORMATS
from rdsrebin._monitor import Monitor

COUNT = 300
TYPES = {"time": np.float64, "delayed": bool, "ring_difference": np.int16}


@pytest.fixture(params=WRITERS)
def written(request, tmp_path, monkeypatch):
    monkeypatch.setattr("rdsrebin._io.tables.arrays.chunk_length", lambda _: 128)
    monkeypatch.setattr("rdsrebin._io.tables.text._BLOCK_CHARACTERS", 4000)
    return WRITERS[request.param](tmp_path, COUNT)


def opened(written):
    return open_events(written.events, written.options, Monitor())


def whole(chunks):
    chunks = list(chunks)
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def test_events_come_out_as_written_and_as_the_protocol_says(written):
    source, dropped = opened(written), Counter()
    chunks = list(source.chunks(dropped))
    for chunk in chunks:
        assert set(chunk) == set(source.facts.columns)
        assert len({values.shape for values in chunk.values()}) == 1
        for name, values in chunk.items():
            assert values.dtype == TYPES.get(name, np.float32)
            assert values.ndim == 1 and values.flags.c_contiguous and values.flags.aligned
    columns = whole(chunks)
    for name, values in written.expected.items():
        np.testing.assert_allclose(columns[name], values, rtol=0, atol=written.tolerance, err_msg=name)
    assert not dropped
    assert {event for event in written.events if isinstance(event, Path)} <= set(source.facts.files)


def test_a_second_pass_from_changing_threads_gives_the_same(written):
    source = opened(written)
    first, stream, again = whole(source.chunks(Counter())), source.chunks(Counter()), []
    with ThreadPoolExecutor(1) as other:
        while (
            chunk := other.submit(next, stream, None).result() if len(again) % 2 else next(stream, None)
        ) is not None:
            again.append(chunk)
    np.testing.assert_equal(whole(again), first)


def test_conversion_keeps_every_column(written, tmp_path):
    source = opened(written)
    columns = whole(source.chunks(Counter()))
    count = write_events(tmp_path / "converted.h5", source.chunks(Counter()), source.facts)
    assert count == len(columns[source.facts.columns[0]])
    np.testing.assert_equal(read_all(tmp_path / "converted.h5"), columns)


def test_every_format_has_a_writer(tmp_path):
    unwritten = set(FORMATS)
    for number, write in enumerate(WRITERS.values()):
        (folder := tmp_path / str(number)).mkdir()
        for path in (item for item in write(folder, COUNT).events if isinstance(item, Path)):
            readers = ((name, import_module(f"rdsrebin._io.readers.{name}")) for name in FORMATS)
            unwritten.discard(next(name for name, reader in readers if reader.recognises(path, read_head(path))))
    assert not unwritten


def test_a_damaged_file_is_read_or_refused(written):
    def read():
        source = opened(written)
        for chunk in source.chunks(Counter()):
            assert set(chunk) == set(source.facts.columns) and len({len(column) for column in chunk.values()}) == 1

    read()
    given = written.options.scanner.files if written.options.scanner else ()
    for path in [file for file in opened(written).facts.files if file not in given]:
        assert_survives_damage(path, read)
