"""Work really is shared out. The results would be the same if it were not."""

import threading

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from rdsrebin._backends.backend import Backend
from rdsrebin._backends.choice import choose_backend
from rdsrebin._backends.cpu import native


def test_tasks_run_at_the_same_time_and_come_back_in_order():
    for tasks in (3, 6):
        meeting = threading.Barrier(3, timeout=10)
        done = Backend("cpu", 3).map(lambda task, meeting=meeting: (meeting.wait(), task)[1], range(tasks))
        assert done == list(range(tasks))


def test_one_thread_starts_no_other():
    assert set(Backend("cpu", 4).serial().map(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}


def test_each_thread_gets_a_span_unless_it_would_be_too_short():
    assert Backend("cpu", 3).spans(10) == [(0, 3), (3, 6), (6, 10)]
    assert Backend("cpu", 3).spans(10, least=4) == [(0, 5), (5, 10)]


def test_blas_keeps_to_one_thread_meanwhile(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    np.ones((2, 2)) @ np.ones(2)
    with threadpool_limits(2, "blas"), Backend().exclusive():
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} <= {1}


def test_the_compilers_are_as_many_as_the_threads():
    assert [(choose_backend(threads).threads, native.compilers.size) for threads in (3, 1)] == [(3, 3), (1, 1)]
