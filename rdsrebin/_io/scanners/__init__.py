"""Scanners from a built-in name, a crystal table, a YAML description or a normalisation file."""

from rdsrebin._io.scanners.loading import is_normalisation, load_normalisation, load_scanner

__all__ = ["is_normalisation", "load_normalisation", "load_scanner"]
