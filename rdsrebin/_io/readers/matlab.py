"""Events in a MATLAB 5 file: a variable or a struct's field for each column, or one matrix."""

from pathlib import Path

from rdsrebin._io.containers.matlab import is_matlab, matlab_arrays
from rdsrebin._io.readers.npy import open_named_arrays
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.source import EventSource


def recognises(path: Path, head: bytes) -> bool:
    return is_matlab(head)


def open_file(path: Path, options: ReadOptions, monitor: Monitor) -> EventSource:
    return open_named_arrays(path, "MATLAB 5", matlab_arrays(path), options, monitor)
