"""Shared type names."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy array, or a CuPy array where a function says that it works on the back end's device."""

Frames: TypeAlias = tuple[tuple[float, float], ...]
"""The start and duration of each time frame, in seconds from the first event: ascending, and without overlap."""
