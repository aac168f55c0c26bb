"""Phantoms, detectors, and the scans that they give."""
