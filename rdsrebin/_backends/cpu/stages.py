"""Prepared calls that are spread over threads again and again."""

from collections.abc import Callable
from typing import Any, TypeAlias

from rdsrebin._backends.backend import Backend

Stage: TypeAlias = list[list[Callable[[], Any]]]
"""For each task, the calls that one thread makes in turn. A stage starts when the one before has ended."""

_LEAST_CELLS = 1 << 15
"""Less work than this is not worth waking a thread for."""


def spans_of_rows(backend: Backend, rows: int, cells_in_row: int) -> list[tuple[int, int]]:
    return backend.spans(rows, least=_LEAST_CELLS // cells_in_row)


def run(backend: Backend, stages: list[Stage]) -> None:
    for stage in stages:
        backend.map(_in_turn, stage)


def _in_turn(calls: list[Callable[[], Any]]) -> None:
    for call in calls:
        call()
