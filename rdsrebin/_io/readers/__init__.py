"""Event files of every format, behind the `EventSource` protocol.

A format is one module of this package with the two functions of `registry.Format`, named in `registry.FORMATS`.
"""

from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.registry import open_events

__all__ = ["ReadOptions", "open_events"]
