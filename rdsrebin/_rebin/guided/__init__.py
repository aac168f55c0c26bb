"""Guided rebinning: the spline as a correction to the projection of a pilot image."""
