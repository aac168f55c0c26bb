"""One schema for flags, YAML files and the Python API. Imports nothing heavy."""

from rdsrebin._settings.schema import Settings
from rdsrebin._settings.sources import from_keywords, make_settings

__all__ = ["Settings", "from_keywords", "make_settings"]
