"""Density estimation with log-splines, in any dimension. Knows nothing of PET."""
