"""Shared type names."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy array, or a CuPy array where a function says that it works on the back end's device."""
