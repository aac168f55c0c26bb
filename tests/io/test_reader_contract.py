"""What every format must do. A new one joins by adding a writer to `WRITERS`."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import support.scanner_files  # noqa: F401 (it adds the scanners' formats to WRITERS)
from support.event_files import WRITERS, read_all

from rdsrebin import InputError
from rdsrebin._io.event_writer import write_events
from rdsrebin._io.readers import open_events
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


def test_a_damaged_file_is_read_or_refused(written):
    """Never a traceback, whether bytes are missing or wrong."""
    rng, outcomes = np.random.default_rng(1), []
    for path in opened(written).facts.files[:2]:
        content = path.read_bytes()
        noisy = np.frombuffer(content, np.uint8).copy()
        noisy[rng.integers(0, len(noisy), 12)] = rng.integers(0, 256, 12)
        for damaged in (b"", content[:9], content[: len(content) // 2 + 1], noisy.tobytes()):
            path.write_bytes(damaged)
            try:
                outcomes.append(sum(1 for _ in opened(written).chunks(Counter())))
            except InputError as error:
                outcomes.append(str(error))
        path.write_bytes(content)
    assert not outcomes or "empty" in outcomes[0]
