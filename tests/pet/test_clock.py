import numpy as np
import pytest

from rdsrebin._pet.events.clock import Clock, by_frame, span_of


def test_the_rate_of_tagged_events_is_flat_in_bounded_memory():
    clock = Clock()
    for chunk in np.array_split(6664 + np.arange(613).repeat(900) * 1e-3, 9):
        clock.add(chunk)
    assert clock.span == pytest.approx((6664, 6664.612))
    assert np.allclose(clock.rate()[1], 9e5, rtol=0.02)


def test_a_pause_in_the_scan_shows_as_no_rate():
    clock = Clock()
    clock.add(np.concatenate([np.arange(10_000), np.arange(20_000, 30_000)]).repeat(4) * 1e-3)
    times, rate = clock.rate()
    assert rate[abs(times - 15) < 4].max() < 1 < 3900 < rate[times < 9].min()


def test_each_event_is_in_one_frame_or_none():
    times = 100 + np.array([7, 0, 2, 4, 4.5, np.nan, 8, 1.9, 9])
    parts = by_frame({"time": times, "s": np.arange(9)}, span_of(times), [(0, 2), (2, 2), (5, 3)], 100)
    assert {frame: part["s"].tolist() for frame, part in parts} == {None: [4, 5, 8], 0: [1, 7], 1: [2, 3], 2: [0, 6]}
